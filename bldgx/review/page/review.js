const isUndecided = (feature) => !DECISIONS.has(feature.decision);

// The card with which a reviewer steps through the changes. Without `decisions`, it only steps.
class Review {
  // `changes` are all of them, from the most certain down.
  constructor(changes, decisions, map, goTo) {
    Object.assign(this, { changes, decisions, map, goTo, shown: new Set() });
    this.fileName = `${document.title.replace(/(_decided)?(\.\w+)?$/, "")}_decided.geojson`;
    byId("review").hidden = !changes.length;
    byId("deciding").hidden = byId("saving").hidden = !decisions;
    byId("next").onclick = () => this.step(1, this.current ? undefined : isUndecided) || this.step(1);
    byId("previous").onclick = () => this.step(-1);
    for (const button of byId("deciding").children) button.onclick = () => this.decide(button.value);
    byId("save").onclick = () => decisions.save(this.fileName);
  }

  get current() {
    return this.map.selected?.change ? this.map.selected : null;
  }

  // Goes round to the next change that is shown and wanted, and returns whether there was one.
  step(direction, isWanted = () => true) {
    const { changes } = this;
    const start = this.current ? changes.indexOf(this.current) : Math.min(-direction, 0);
    for (let distance = 1; distance <= changes.length; distance++) {
      const feature = changes.at((start + direction * distance) % changes.length);
      if (this.shown.has(feature) && isWanted(feature)) {
        this.goTo(feature);
        return true;
      }
    }
    return false;
  }

  decide(decision) {
    this.decisions.set(this.current, decision);
    if (decision) this.step(1, isUndecided);
  }

  show(shownChanges) {
    const { current } = this;
    this.shown = new Set(shownChanges);
    const place = shownChanges.indexOf(current) + 1;
    const position = place ? `${number(place)} of ${number(shownChanges.length)}: ` : "";
    byId("current").textContent = current ? position + describe(current) : "Press N to step through the changes.";
    byId("pair").replaceChildren(...(current ? [closeUp(current, this.map, this.map.outlines)] : []));
    for (const button of byId("deciding").children) {
      button.disabled = !this.decisions || !current || (button.value === "separate" && current.change.detail !== "grown");
      if (button.value) button.setAttribute("aria-pressed", button.value === current?.decision);
    }
    const undecided = this.changes.filter(isUndecided).length;
    byId("progress").textContent = `${number(this.changes.length - undecided)} decided, ${number(undecided)} to go`;
    byId("advice").textContent = this.advice();
  }

  advice() {
    if (!this.decisions?.count) return "";
    const where = this.decisions.areKept
      ? "Your decisions are kept in this browser, and do not travel with this page."
      : "This browser cannot keep your decisions, so save them before you close the page.";
    return `${where} Give the saved file to bldgx update, or to bldgx report for a page to send.`;
  }
}

function describe({ status, confidence, decision, change }) {
  const area = (value) => `${number(Math.round(value))} m²`;
  const size = change.old.length
    ? `${area(change.addedArea)} added and ${area(change.removedArea)} removed`
    : area(change.area);
  const state = DECISIONS.get(decision)?.name ?? "undecided";
  return [status.name, change.detail, size, `confidence ${confidence.toFixed(2)}`, state].filter(Boolean).join(", ");
}
