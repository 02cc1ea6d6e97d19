const byId = (id) => document.getElementById(id);
const number = (value) => value.toLocaleString("en");

// Strings become text nodes, so nothing in the data is ever read as markup.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fillTable(table, rows) {
  table.replaceChildren(
    ...rows.map(([name, value]) => element("tr", {}, element("th", {}, name), element("td", {}, String(value)))),
  );
}

function swatch({ colour, css, fill }) {
  const made = element("i", {});
  made.style.border = colour ? `3px ${css} ${colour}` : "0";
  if (fill) made.style.backgroundImage = `linear-gradient(${fill}, ${fill})`;
  return made;
}

function heightLegend() {
  return HEIGHTS.map(([from, fill], index) =>
    element("li", {}, swatch({ fill }), HEIGHTS[index + 1] ? `${from} to ${HEIGHTS[index + 1][0]} m` : `over ${from} m`),
  );
}

// The legend and the sliders, which say what is shown.
class Filter {
  constructor(kinds) {
    this.entries = new Map();
    for (const kind of kinds) {
      const box = element("input", { type: "checkbox", checked: true, autocomplete: "off" });
      const text = element("span", {});
      byId("legend").append(element("li", {}, element("label", {}, box, swatch(kind), text)));
      this.entries.set(kind, { box, text });
    }
    const least = byId("least"), most = byId("most");
    least.oninput = () => (most.value = Math.max(least.value, most.value));
    most.oninput = () => (least.value = Math.min(least.value, most.value));
  }

  // Returns the features that are shown, and writes how many of each kind the sliders leave.
  apply(features) {
    const [least, most] = ["least", "most"].map((id) => byId(id).valueAsNumber);
    byId("range").textContent = `${least.toFixed(2)} to ${most.toFixed(2)}`;
    const inRange = features.filter(({ confidence }) => confidence >= least && confidence <= most);
    const switchedOn = new Set();
    for (const [kind, { box, text }] of this.entries) {
      const count = inRange.reduce((sum, feature) => sum + (feature.kind === kind), 0);
      text.textContent = `${number(count)} ${kind.name}`;
      if (box.checked) switchedOn.add(kind);
    }
    return inRange.filter((feature) => switchedOn.has(feature.kind));
  }
}

function histogram(title, steps, counts) {
  const tallest = Math.max(...counts, 1);
  const bars = counts.map((count, index) => {
    const bar = element("b", {});
    bar.style.height = `${(56 * count) / tallest}px`;
    const short = count.toLocaleString("en", { notation: "compact" });
    return element("div", { title: number(count) }, short, bar, String(steps[index]));
  });
  return element("section", {}, element("h2", {}, title), element("div", { className: "bars" }, ...bars));
}

// The page's figures count what its layer had not rejected, so they are mended for later decisions.
function showFigures({ totals, histograms }, changes) {
  const gain = (feature) => (feature.change.decision === "reject") - (feature.decision === "reject");
  const turned = changes.filter(gain);
  let total = 0;
  const sections = histograms.map(({ title, column, steps, counts: [...counts] }) => {
    for (const feature of turned) counts[steps.findLastIndex((step) => feature[column] >= step)] += gain(feature);
    total = counts.reduce((sum, count) => sum + count);
    return histogram(title, steps, counts);
  });
  byId("histograms").replaceChildren(...sections);
  const rejected = changes.filter((feature) => feature.kind === REJECTED).length;
  const aside = rejected ? `, without the ${number(rejected)} rejected` : "";
  byId("totals").textContent = (turned.length ? `${number(total)} changes` : totals) + aside;
}

function showDetails(feature, { scores, rank }) {
  byId("details").hidden = !feature;
  if (!feature) return;
  const rows = feature.attributes.filter(([name, value]) => value !== null && !(feature.change && name === "decision"));
  if (scores) rows.unshift(["status", feature.status.one ?? feature.status.name]);
  if (feature.decision) rows.unshift(["decision", feature.decision]);
  // A large page has left out the attributes.
  if (rank && !feature.status.isTruth && !feature.attributes.some(([name]) => name === rank)) {
    rows.push([rank, feature.confidence]);
  }
  fillTable(byId("attributes"), rows);
}
