// Joins the parts of the page. What is shown follows from the controls alone, so they cannot disagree.
class Page {
  constructor(data, features) {
    Object.assign(this, { data, features });
    const kinds = data.statuses.map((status) => KINDS[status]);
    const goTo = (feature) => {
      this.map.show(feature, 0.3);
      this.pick(feature);
    };
    this.map = new MapView(byId("map"), data.imagery, data.metresPerPixel, (feature) => this.pick(feature));
    if (kinds.includes(NEW)) {
      kinds.push(REJECTED);
      this.changes = this.ranked = features.filter((f) => f.change).sort((a, b) => b.confidence - a.confidence);
      const decisions = data.saved && new Decisions(this.changes, data.saved, () => this.refresh());
      this.review = new Review(this.changes, decisions, this.map, goTo);
      this.galleries = [NEW, GONE, CHANGED, REJECTED].map((kind) => {
        const title = kind === REJECTED ? "Rejected" : `Most certainly ${kind.name}`;
        return new Gallery(title, (feature) => feature.kind === kind, this.map, goTo);
      });
    } else {
      this.changes = [];
      this.ranked = data.rank ? [...features].sort((a, b) => a.confidence - b.confidence) : [];
      this.galleries = [new Gallery("Least certain", (feature) => !feature.status.isTruth, this.map, goTo)];
    }
    this.filter = new Filter(kinds);
    this.fillIn();
    this.listen();
    this.refresh();
  }

  fillIn() {
    const { data, features, changes } = this;
    for (const name of document.querySelectorAll(".rank")) name.textContent = data.rank ?? "confidence";
    byId("sliders").hidden = !data.rank;
    byId("notes").append(...data.notes.map((note) => element("li", {}, note)));
    byId("scoring").hidden = !data.scores;
    fillTable(byId("scores"), data.scores ?? []);
    byId("by-height").parentNode.hidden = !features.some((feature) => feature.heightColour);
    byId("heights").append(...heightLegend());
    byId("before").parentNode.hidden = !changes.some((feature) => feature.before);
    byId("parts").hidden = !changes.some((feature) => feature.change.old.length);
    byId("parts").append(...[OLD, ADDED, REMOVED].map((part) => element("li", {}, swatch(part), part.name)));
  }

  listen() {
    byId("zoom-in").onclick = () => this.map.zoomBy(1.6);
    byId("zoom-out").onclick = () => this.map.zoomBy(1 / 1.6);
    byId("zoom-all").onclick = () => this.map.showAll();
    byId("close").onclick = () => this.pick(null);
    addEventListener("input", () => {
      this.refresh();
      if (!this.map.features.includes(this.map.selected)) this.pick(null);
    });
    addEventListener("keydown", pressControl);
  }

  refresh() {
    const { map } = this;
    map.outlines = byId("outlines").checked;
    map.before = byId("before").checked;
    map.byHeight = byId("by-height").checked;
    byId("heights").hidden = !map.byHeight;
    map.features = this.filter.apply(this.features);
    const shown = new Set(map.features);
    this.listed = this.ranked.filter((feature) => shown.has(feature));
    for (const gallery of this.galleries) gallery.show(this.listed);
    showFigures(this.data, this.changes);
    this.pick(map.selected);
  }

  pick(feature) {
    this.map.selected = feature;
    this.map.redraw();
    showDetails(feature, this.data);
    this.review?.show(this.listed);
  }
}

// A key presses the control that names it. A key that is held down steps on, but decides only once.
function pressControl({ key, code, repeat, ctrlKey, metaKey, altKey }) {
  if (ctrlKey || metaKey || altKey) return;
  // On a keyboard of another script, the key's place counts.
  const name = /^[ -~]+$/.test(key) ? key.toLowerCase() : code.replace("Key", "").toLowerCase();
  const control = [...document.querySelectorAll("[data-key]")].find(({ dataset }) => dataset.key === name);
  if (control && !control.closest("[hidden]") && (!repeat || "repeats" in control.dataset)) control.click();
}

async function start() {
  const data = JSON.parse(byId("data").textContent);
  new Page(data, await loadFeatures(data));
  document.body.dataset.ready = "true";
}

start().catch((error) => (byId("totals").textContent = `This browser cannot show the report: ${error}`));
