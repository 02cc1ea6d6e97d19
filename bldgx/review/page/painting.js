// A dark line under a light one sets it off from a light roof.
const SHADE = { colour: "#00000099", dash: [] };

// Paints one view, of the map or of a close-up. Positions are pixels of the imagery.
class Painter {
  // `repaint` is called when a picture that was not ready has loaded.
  constructor(canvas, width, height, { x, y, zoom }, repaint) {
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    this.context = canvas.getContext("2d");
    this.context.scale(devicePixelRatio, devicePixelRatio);
    this.context.lineJoin = "round";
    const left = x - width / 2 / zoom, top = y - height / 2 / zoom;
    Object.assign(this, { zoom, repaint, left, top, right: left + width / zoom, bottom: top + height / zoom });
  }

  sees(box) {
    return box.right > this.left && box.left < this.right && box.bottom > this.top && box.top < this.bottom;
  }

  imagery({ tiles, overview }) {
    if (overview) this.picture(overview);
    if (!overview || this.zoom * devicePixelRatio > overview.sharpness) for (const tile of tiles) this.picture(tile);
  }

  picture(picture) {
    const { context } = this, [a, b, c, d, x, y] = picture.matrix;
    const xs = [x, x + a, x + c, x + a + c], ys = [y, y + b, y + d, y + b + d];
    const box = { left: Math.min(...xs), right: Math.max(...xs), top: Math.min(...ys), bottom: Math.max(...ys) };
    if (!this.sees(box)) return;
    const image = (picture.image ??= Object.assign(new Image(), { src: picture.source }));
    if (!image.complete) return image.addEventListener("load", this.repaint);
    context.save();
    context.transform(...[a, b, c, d, x - this.left, y - this.top].map((value) => value * this.zoom));
    context.drawImage(image, 0, 0, 1, 1);
    context.restore();
  }

  trace(rings) {
    const { context, zoom, left, top } = this;
    context.beginPath();
    for (const p of rings) {
      context.moveTo((p[0] - left) * zoom, (p[1] - top) * zoom);
      for (let i = 2; i < p.length; i += 2) context.lineTo((p[i] - left) * zoom, (p[i + 1] - top) * zoom);
      context.closePath();
    }
  }

  fill(rings, colour) {
    this.trace(rings);
    this.context.fillStyle = colour;
    this.context.fill("evenodd");
  }

  stroke(rings, { colour, dash }, width) {
    this.trace(rings);
    this.context.strokeStyle = colour;
    this.context.lineWidth = width;
    this.context.setLineDash(dash.map((length) => length * Math.max(width / 2, 1)));
    this.context.stroke();
  }

  feature({ rings, kind, change, decision }, width) {
    if (kind === CHANGED) {
      this.fill(change.added, ADDED.fill);
      this.fill(change.removed, REMOVED.fill);
    }
    if (change?.old.length) {
      this.stroke(change.old, SHADE, 2.5);
      this.stroke(change.old, kind === REJECTED ? { ...OLD, colour: kind.colour } : OLD, 1.5);
    }
    this.stroke(rings, kind, width);
    if (decision === "separate") this.stroke(change.added, NEW, width);
  }

  highlight(feature, width) {
    this.stroke(feature.rings, SHADE, width + 2);
    this.feature(feature, width);
  }

  // Draws a white corner at each corner of the feature's bounds.
  brackets({ left, top, right, bottom }) {
    const gap = 10 / this.zoom;
    for (const [x, dx] of [[left, gap], [right, -gap]]) {
      for (const [y, dy] of [[top, gap], [bottom, -gap]]) {
        const corner = [[x + dx, y - dy, x - dx, y - dy], [x - dx, y - dy, x - dx, y + dy]];
        this.stroke(corner, SHADE, 5);
        this.stroke(corner, { colour: "#fff", dash: [] }, 3);
      }
    }
  }

  // What is too small to be seen as an outline is a speck, which is also much faster to draw.
  speck({ left, top, right, bottom, kind }) {
    const size = [right - left, bottom - top].map((side) => Math.max(side * this.zoom * 0.7, 1));
    this.context.fillStyle = kind.colour;
    this.context.fillRect((left - this.left) * this.zoom, (top - this.top) * this.zoom, ...size);
  }

  mark({ left, top, right, bottom, decision }) {
    const { context } = this, { mark } = DECISIONS.get(decision);
    const place = [((left + right) / 2 - this.left) * this.zoom, ((top + bottom) / 2 - this.top) * this.zoom];
    Object.assign(context, { font: "bold 15px sans-serif", textAlign: "center", textBaseline: "middle" });
    Object.assign(context, { strokeStyle: "#000", fillStyle: "#fff", lineWidth: 3 });
    context.setLineDash([]);
    context.strokeText(mark, ...place);
    context.fillText(mark, ...place);
  }

  features(features, width, byHeight) {
    const visible = features.filter((feature) => this.sees(feature));
    const smallest = visible.length > 6000 ? 12 : 3;
    // Faint kinds lie under the others.
    for (const feature of [...visible.filter((f) => f.kind.faint), ...visible.filter((f) => !f.kind.faint)]) {
      const size = Math.max(feature.right - feature.left, feature.bottom - feature.top) * this.zoom;
      if (byHeight && feature.heightColour) this.fill(feature.rings, feature.heightColour);
      else if (size < smallest) this.speck(feature);
      else this.feature(feature, feature.kind.faint ? 1 : width);
      if (size > 14 && DECISIONS.has(feature.decision)) this.mark(feature);
    }
  }
}
