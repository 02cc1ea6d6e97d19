// The decisions that differ from the layer's, by row. The browser keeps them between visits.
class Decisions {
  constructor(changes, { key, packed }, onChange) {
    Object.assign(this, { changes, packed, onChange, key: `bldgx-${key}`, byRow: {}, areKept: true });
    this.load();
    // The page may be open in another tab too.
    for (const name of ["storage", "pageshow"]) {
      addEventListener(name, () => {
        this.load();
        onChange();
      });
    }
    addEventListener("beforeunload", (event) => {
      if (!this.areKept && this.count) event.preventDefault();
    });
  }

  get count() {
    return Object.keys(this.byRow).length;
  }

  // A browser may refuse its storage, or find it full. The decisions then last until the page closes.
  withStorage(use) {
    try {
      if (this.areKept) use(localStorage);
    } catch {
      this.areKept = false;
    }
  }

  load() {
    this.withStorage((storage) => (this.byRow = JSON.parse(storage.getItem(this.key)) ?? {}));
    for (const feature of this.changes) feature.decision = this.byRow[feature.change.row] ?? feature.change.decision;
  }

  // An empty text is no decision.
  set(feature, decision) {
    this.load();
    feature.decision = decision;
    if (decision === feature.change.decision) delete this.byRow[feature.change.row];
    else this.byRow[feature.change.row] = decision;
    this.withStorage((storage) => storage.setItem(this.key, JSON.stringify(this.byRow)));
    this.onChange();
  }

  async save(fileName) {
    const { rows, collection } = await unpack(this.packed);
    collection.features.forEach(({ properties }, place) => {
      properties.decision = (this.byRow[rows[place]] ?? properties.decision) || null;
    });
    const href = URL.createObjectURL(new Blob([JSON.stringify(collection)], { type: "application/geo+json" }));
    element("a", { href, download: fileName }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}
