"use strict";

// By status. Colours of the Okabe-Ito palette; the dashes tell them apart without any colour.
const KINDS = [
  { name: "buildings", colour: "#f0e442", dash: [], css: "solid" },
  { name: "matched", colour: "#56b4e9", dash: [], css: "solid" },
  { name: "false alarms", colour: "#d55e00", dash: [2, 2], css: "dotted" },
  { name: "missed", colour: "#f0e442", dash: [7, 4], css: "dashed" },
  { name: "new", colour: "#00e6a8", dash: [], css: "solid" },
  { name: "gone", colour: "#ff6f1f", dash: [7, 4], css: "dashed" },
  { name: "changed", colour: "#f0e442", dash: [2, 2], css: "dotted" },
  { name: "same", colour: "#56b4e9", dash: [], css: "solid", faint: true },
  { name: "unseen", colour: "#cccccc", dash: [2, 2], css: "dotted", faint: true },
];

// Each colour holds from so many metres; the ramp is viridis, which reads in grey too.
const HEIGHTS = [
  [0, "#440154"], [3, "#414487"], [5, "#2a788e"], [8, "#22a884"], [12, "#7ad151"], [20, "#fde725"],
];

function heightColour({ height }) {
  return typeof height === "number" ? (HEIGHTS.findLast(([from]) => height >= from) ?? HEIGHTS[0])[1] : null;
}

async function loadFeatures(packed) {
  const text = atob(packed);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const content = await new Response(stream).json();
  const heights = content.fields.find(([name]) => name === "height_m")?.[1];
  let x = 0, y = 0, move = 0, ring = 0;
  return content.rings.map((ringCount, index) => {
    const feature = {
      rings: [], left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity,
      status: content.status[index],
      confidence: content.confidence[index] / 1000,
      height: heights?.[index],
      attributes: () => content.fields.map(([name, values]) => [name, values[index]]),
    };
    for (let r = 0; r < ringCount; r++) {
      const points = [];
      for (let v = content.vertices[ring++]; v > 0; v--) {
        const px = (x += content.moves[move++]) / content.steps;
        const py = (y += content.moves[move++]) / content.steps;
        points.push(px, py);
        feature.left = Math.min(feature.left, px);
        feature.right = Math.max(feature.right, px);
        feature.top = Math.min(feature.top, py);
        feature.bottom = Math.max(feature.bottom, py);
      }
      feature.rings.push(points);
    }
    return feature;
  });
}

function contains(feature, x, y) {
  if (x < feature.left || x > feature.right || y < feature.top || y > feature.bottom) return false;
  let inside = false;
  for (const p of feature.rings) {
    for (let i = 0, j = p.length - 2; i < p.length; j = i, i += 2) {
      const spans = p[i + 1] > y !== p[j + 1] > y;
      if (spans && x < p[i] + ((p[j] - p[i]) * (y - p[i + 1])) / (p[j + 1] - p[i + 1])) inside = !inside;
    }
  }
  return inside;
}
