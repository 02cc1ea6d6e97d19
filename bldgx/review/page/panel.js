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

function histogram({ title, labels, counts }) {
  const tallest = Math.max(...counts, 1);
  const bars = counts.map((count, index) => {
    const bar = element("b", {});
    bar.style.height = `${(56 * count) / tallest}px`;
    const short = count.toLocaleString("en", { notation: "compact" });
    return element("div", { title: number(count) }, short, bar, labels[index]);
  });
  return element("section", {}, element("h2", {}, title), element("div", { className: "bars" }, ...bars));
}

function legend(features, statuses) {
  const counts = KINDS.map(() => 0);
  for (const feature of features) counts[feature.status]++;
  return statuses.map((status) => {
    const swatch = element("i", {});
    swatch.style.border = `3px ${KINDS[status].css} ${KINDS[status].colour}`;
    return element("li", {}, swatch, `${number(counts[status])} ${KINDS[status].name}`);
  });
}

function heightLegend() {
  return HEIGHTS.map(([from, colour], index) => {
    const swatch = element("i", {});
    swatch.style.background = swatch.style.borderColor = colour;
    return element("li", {}, swatch, HEIGHTS[index + 1] ? `${from} to ${HEIGHTS[index + 1][0]} m` : `over ${from} m`);
  });
}

async function start() {
  const data = JSON.parse(byId("data").textContent);
  const features = await loadFeatures(data.features);
  const isChanges = data.statuses[0] > 3;
  const pick = (feature) => {
    map.selected = feature;
    map.redraw();
    byId("details").hidden = !feature;
    if (!feature) return;
    const status = data.scores ? [["status", ["", "matched", "false alarm", "missed"][feature.status]]] : [];
    const rows = feature.attributes().filter(([, value]) => value !== null);
    const hasOwn = feature.status === 3 || !data.rank || rows.some(([name]) => name === data.rank);
    fillTable(byId("details"), [...status, ...rows, ...(hasOwn ? [] : [[data.rank, feature.confidence]])]);
  };
  const map = new MapView(byId("map"), data.imagery, data.metresPerPixel, pick);
  const filter = () => {
    const least = Number(byId("confidence").value);
    byId("least").textContent = least.toFixed(2);
    map.features = features.filter((feature) => feature.confidence >= least);
    byId("legend").replaceChildren(...legend(map.features, data.statuses));
    if (map.selected && map.selected.confidence < least) pick(null);
    map.redraw();
  };
  byId("confidence").oninput = filter;
  byId("confidence").disabled = !data.rank;
  for (const name of document.querySelectorAll(".rank")) name.textContent = data.rank ?? "confidence";
  byId("zoom-in").onclick = () => map.zoomBy(1.6);
  byId("zoom-out").onclick = () => map.zoomBy(1 / 1.6);
  byId("zoom-all").onclick = () => map.showAll();
  byId("outlines").onchange = (event) => {
    map.outlines = event.target.checked;
    map.redraw();
  };
  byId("totals").textContent = data.totals;
  byId("notes").append(...data.notes.map((note) => element("li", {}, note)));
  byId("histograms").append(...data.histograms.map(histogram));
  byId("scoring").hidden = !data.scores;
  fillTable(byId("scores"), data.scores ?? []);
  const heightSwitch = byId("by-height");
  heightSwitch.hidden = !features.some(heightColour);
  heightSwitch.onchange = (event) => {
    map.byHeight = event.target.checked;
    byId("heights").hidden = !map.byHeight;
    map.redraw();
  };
  byId("heights").append(...heightLegend());
  const crop = ({ index, sources }) => {
    const feature = features[index];
    const onclick = () => {
      map.show(feature, 0.3);
      pick(feature);
    };
    const names = sources.length > 1 ? ["Before", "Now"] : ["A building to review"];
    const pictures = sources.map((src, place) => element("img", { src, alt: names[place], title: names[place] }));
    return element("button", { onclick }, element("span", {}, ...pictures), feature.confidence.toFixed(2));
  };
  for (const status of isChanges ? data.statuses : [null]) {
    const crops = data.crops.filter(({ index }) => !isChanges || features[index].status === status);
    if (!crops.length) continue;
    const arePairs = crops[0].sources.length > 1;
    const title = isChanges ? `Most certainly ${KINDS[status].name}${arePairs ? ": before and now" : ""}` : "Least certain";
    byId("crops").append(element("h2", {}, title), element("div", { className: arePairs ? "pairs" : "" }, ...crops.map(crop)));
  }
  filter();
  document.body.dataset.ready = "true";
}

start().catch((error) => (byId("totals").textContent = `This browser cannot show the report: ${error}`));
