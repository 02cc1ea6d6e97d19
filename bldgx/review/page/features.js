"use strict";

// By status. Colours of the Okabe-Ito palette; the dashes tell them apart without any colour.
const KINDS = [
  { name: "buildings", colour: "#f0e442", dash: [], css: "solid" },
  { name: "matched", colour: "#56b4e9", dash: [], css: "solid" },
  { name: "false alarms", colour: "#d55e00", dash: [2, 2], css: "dotted" },
  { name: "missed", colour: "#f0e442", dash: [7, 4], css: "dashed" },
];

async function loadFeatures(packed) {
  const text = atob(packed);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const content = await new Response(stream).json();
  let x = 0, y = 0, move = 0, ring = 0;
  return content.rings.map((ringCount, index) => {
    const feature = {
      rings: [], left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity,
      status: content.status[index],
      confidence: content.confidence[index] / 1000,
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
