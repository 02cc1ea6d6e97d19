const CLOSE_UP_SIDE = 190;
const LISTED_AT_ONCE = 30;

// A feature on its own pictures or, if the page had no room for those, on the map's imagery.
function closeUp(feature, map, withOutline) {
  const side = Math.max(feature.right - feature.left, feature.bottom - feature.top);
  const view = {
    x: (feature.left + feature.right) / 2,
    y: (feature.top + feature.bottom) / 2,
    zoom: CLOSE_UP_SIDE / Math.max(1.6 * side, 24 / map.metresPerPixel),
  };
  const canvasOf = (picture, title) => {
    const canvas = element("canvas", { title });
    const paint = () => {
      const painter = new Painter(canvas, CLOSE_UP_SIDE, CLOSE_UP_SIDE, view, paint);
      if (picture) painter.picture(picture);
      else painter.imagery(map.imagery);
      if (withOutline) painter.highlight(feature, 2);
    };
    paint();
    return canvas;
  };
  const earlier = feature.before ? [canvasOf(feature.before, "Before")] : [];
  return element("span", { className: "close-up" }, ...earlier, canvasOf(feature.now, "Now"));
}

// A list of close-ups, which grows on request. `takes` says which features belong in it.
class Gallery {
  constructor(title, takes, map, onPick) {
    Object.assign(this, { title, takes, map, onPick, length: LISTED_AT_ONCE, buttons: new Map() });
    this.heading = element("h2", {});
    this.list = element("div", {});
    this.more = element("button", { className: "more" }, "List more");
    this.more.onclick = () => {
      this.length += LISTED_AT_ONCE;
      this.show(this.features);
    };
    this.section = element("section", {}, this.heading, this.list, this.more);
    byId("crops").append(this.section);
  }

  show(features) {
    this.features = features.filter(this.takes);
    const listed = this.features.slice(0, this.length);
    const arePairs = listed.some((feature) => feature.before);
    const count = `${number(listed.length)} of ${number(this.features.length)}`;
    this.heading.textContent = `${this.title}: ${count}${arePairs ? ", before and now" : ""}`;
    this.section.hidden = !listed.length;
    this.more.hidden = listed.length === this.features.length;
    this.list.className = arePairs ? "pairs" : "";
    this.buttons = new Map(listed.map((feature) => [feature, this.button(feature)]));
    this.list.replaceChildren(...this.buttons.values());
  }

  // A button is made again only when its decision has changed, since painting takes time.
  button(feature) {
    const caption = [feature.confidence.toFixed(2), DECISIONS.get(feature.decision)?.name].filter(Boolean).join(", ");
    const known = this.buttons.get(feature);
    if (known?.textContent === caption) return known;
    return element("button", { onclick: () => this.onPick(feature) }, closeUp(feature, this.map, true), caption);
  }
}
