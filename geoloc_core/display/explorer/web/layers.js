// What is drawn on a map. Only what is in view is handed to Bokeh, so the work does not grow
// with the recording: too many fixes for markers become one picture, shaded by their density.

const [MOST_MARKERS, MOST_ELLIPSES, MOST_SENSORS, MOST_LABELS] = [5000, 600, 1500, 60];
const MARKERS = { ok: "circle", ambiguous: "diamond", poor_fit: "square" };
const SCATTER = ["x", "y", "size", "marker", "fill_color"];
const ELLIPSE = ["x", "y", "width", "height", "angle", "line_color", "fill_color"];
const LABEL = { ...LETTERING, x_offset: 7, y_offset: -4 };
const NUMBER = { text_font_style: "bold", text_align: "center", text_baseline: "middle" };

function ellipseOf({ fixes }, fix, view, colour) {
  const across = 2 * view.stretch(fixes.y[fix]);
  const angle = (90 - fixes.bearing[fix]) * DEGREE;
  return [fixes.x[fix], fixes.y[fix], across * fixes.major[fix], across * fixes.minor[fix], angle, colour, colour];
}

class FixLayers {
  constructor(view, data) {
    Object.assign(this, { view, data });
    this.picture = view.layer("image_rgba", ["image", "x", "y", "dw", "dh", "global_alpha"], {});
    this.ellipses = view.layer("ellipse", [...ELLIPSE, "line_alpha", "fill_alpha"], {});
    this.tracks = view.layer("multi_line", ["xs", "ys", "line_color"], { line_width: 1.6, line_join: "round" });
    this.markers = view.layer("scatter", [...SCATTER, "line_alpha"], { line_color: "white", line_width: 0.7 });
    this.numbers = view.layer("text", ["x", "y", "text", "text_color"], { ...LETTERING, ...NUMBER });
  }

  // `shown` is a mask of the fixes, and `colourOf` gives a fix's colour. Behind a chosen fix
  // they are only a backdrop.
  draw(shown, colourOf, isBackdrop) {
    const { view, data } = this;
    const { x, y, placed, status } = data.fixes;
    const [inner, outer, ok] = [view.box(), view.box(0.3), data.statuses.indexOf("ok")];
    const [good, doubtful] = [[], []];
    let inView = 0;
    for (let i = 0; i < x.length; i++) {
      if (!shown[i] || !placed[i] || !holds(outer, x[i], y[i])) continue;
      (status[i] === ok ? good : doubtful).push(i);
      inView += holds(inner, x[i], y[i]);
    }
    const [few, many] = [true, false].map((isFew) =>
      [good, doubtful].filter((fixes) => fixes.length <= MOST_MARKERS === isFew).flat(),
    );
    const size = Math.min(Math.max(24 / Math.max(inView, 1) ** 0.22, 4), 10);
    this.markers(
      few.map((i) => {
        const marker = MARKERS[data.statuses[status[i]]] ?? "square";
        const own = status[i] === ok ? size : Math.max(size, 6) * (marker === "diamond" ? 1.5 : 1);
        return [x[i], y[i], own, marker, colourOf(i), own > 5.5 ? 1 : 0];
      }),
    );
    this.picture(many.length ? [[...this.densityPicture(many, colourOf), isBackdrop ? 0.35 : 1]] : []);
    this.drawEllipses(!isBackdrop && !many.length && inView <= MOST_ELLIPSES ? few : [], colourOf);
    this.drawTracks(shown, outer);
  }

  // Among many, each is faint, and a large one fainter, or they would hide the map.
  drawEllipses(fixes, colourOf) {
    const { view, data } = this;
    const ellipses = fixes.map((i) => ellipseOf(data, i, view, colourOf(i)));
    const visible = ellipses.filter(([, , width]) => width > 10 * view.step && width < 1e4 * view.step);
    this.ellipses(
      visible.map((ellipse) => {
        const crowding = ((ellipse[2] / view.step / view.height) * visible.length) / 3;
        const strength = 0.6 / Math.max(crowding, 1) ** 0.6;
        return [...ellipse, strength, 0.1 * strength];
      }),
    );
  }

  // One line for each colour, with gaps between tracks and where a track is out of view.
  drawTracks(shown, box) {
    const { fixes, trackOrder, colours } = this.data;
    const { x, y, track } = fixes;
    const lines = colours.series.map((colour) => [[], [], colour]);
    const pixel = this.view.step;
    const latest = new Map();
    let [last, isDrawing] = [-1, false];
    for (const i of trackOrder) {
      if (!shown[i]) continue;
      latest.set(track[i], [i, last >= 0 && track[i] === track[last] ? last : i]);
      const continues = last >= 0 && track[i] === track[last];
      if (continues && Math.abs(x[i] - x[last]) + Math.abs(y[i] - y[last]) < 2 * pixel) continue;
      const crosses = continues && overlap(box, boxAround([[x[i], y[i]], [x[last], y[last]]]));
      if (crosses) {
        const [xs, ys] = lines[(track[i] - 1) % lines.length];
        if (!isDrawing) xs.push(NaN, x[last]), ys.push(NaN, y[last]);
        xs.push(x[i]), ys.push(y[i]);
      }
      [last, isDrawing] = [i, crosses];
    }
    this.tracks(lines.filter(([xs]) => xs.length));
    const ends = [...latest.values()].filter(([i]) => holds(box, x[i], y[i]));
    const numbers = ends.map(([i, before]) => {
      const heading = Math.atan2(y[i] - y[before], x[i] - x[before]);
      const ahead = [x[i] + 15 * pixel * Math.cos(heading), y[i] + 15 * pixel * Math.sin(heading)];
      return [...ahead, String(track[i]), lines[(track[i] - 1) % lines.length][2]];
    });
    this.numbers(numbers.length > MOST_LABELS ? [] : numbers);
  }

  densityPicture(fixes, colourOf) {
    const [west, south, east, north] = this.view.box(0.3);
    const { x, y } = this.data.fixes;
    const step = this.view.step;
    const [width, height] = [east - west, north - south].map((side) => Math.ceil(side / step) + 3);
    const [counts, colours] = [0, 1].map(() => new Uint32Array(width * height));
    const [parsed, dot] = [new Map(), fixes.length > 30000 ? 2 : 3];
    let most = 1;
    for (const i of fixes) {
      const colour = colourOf(i);
      if (!parsed.has(colour)) parsed.set(colour, parseInt(colour.slice(1), 16));
      const corner = Math.floor((y[i] - south) / step) * width + Math.floor((x[i] - west) / step);
      for (let k = 0; k < dot * dot; k++) {
        const at = corner + Math.floor(k / dot) * width + (k % dot);
        colours[at] = parsed.get(colour);
        most = Math.max(most, ++counts[at]);
      }
    }
    const bytes = new Uint8ClampedArray(4 * counts.length);
    for (let at = 0; at < counts.length; at++) {
      if (!counts[at]) continue;
      const density = Math.log(counts[at]) / Math.log(most + 1);
      const light = Math.min(1, 1.4 - density);
      for (let k = 0; k < 3; k++) bytes[4 * at + k] = light * ((colours[at] >> (16 - 8 * k)) & 255);
      bytes[4 * at + 3] = 130 + 250 * density;
    }
    const { Uint32NDArray } = Bokeh.require("core/util/ndarray");
    const shift = ((dot - 1) / 2) * step;
    return [new Uint32NDArray(bytes.buffer, [height, width]), west - shift, south - shift, width * step, height * step];
  }
}

class SensorLayers {
  constructor(view, data) {
    Object.assign(this, { view, data });
    this.markers = view.layer("scatter", SCATTER, { line_color: "white", line_width: 0.8 });
    this.labels = view.layer("text", ["x", "y", "text"], { ...LABEL, text_color: INK });
  }

  // If some places are `lit`, the others fade and lose their names.
  draw(lit) {
    const { view, data } = this;
    const { x, y, sensor } = data.places;
    const box = view.box(0.3);
    let places = [];
    for (let grain = 3; grain === 3 || places.length > MOST_SENSORS; grain *= 2) {
      const cells = new Map();
      const side = grain * view.step;
      for (let i = 0; i < x.length; i++) {
        if (!holds(box, x[i], y[i])) continue;
        const key = Math.floor((x[i] - box[0]) / side) * 1e5 + Math.floor((y[i] - box[1]) / side);
        if (!cells.has(key) || lit?.has(i)) cells.set(key, i);
      }
      places = [...cells.values()];
    }
    const isLit = (i) => !lit || lit.has(i);
    const size = places.length > MOST_LABELS ? 9 : 14;
    places.sort((a, b) => isLit(a) - isLit(b));
    this.markers(places.map((i) => [x[i], y[i], size, "triangle", isLit(i) ? INK : "#a9b2bc"]));

    const [named, taken, labels] = [new Set(), [], []];
    const candidates = places.filter((i) => isLit(i) && holds(view.box(), x[i], y[i]));
    for (const i of new Set(candidates.map((i) => sensor[i])).size > MOST_LABELS ? [] : candidates) {
      const letters = [...data.sensors[sensor[i]]];
      const text = letters.length > 20 ? `${letters.slice(0, 19).join("")}…` : letters.join("");
      const [left, top] = view.toPixels(x[i], y[i]);
      const area = [left - 6, top - 18, left + 10 + 7 * text.length, top];
      if (named.has(sensor[i]) || taken.some((other) => overlap(area, other))) continue;
      named.add(sensor[i]);
      taken.push(area);
      labels.push([x[i], y[i], text]);
    }
    this.labels(labels);
  }
}

// The chosen fix's curves, ellipse and alternative; and the sensors, which lie among those layers.
class ChoiceLayers {
  constructor(view, data) {
    Object.assign(this, { view, data });
    const line = ["xs", "ys", "line_color", "line_width"];
    this.curves = view.layer("multi_line", line, {});
    this.leftOut = view.layer("multi_line", line, { line_dash: "dashed" });
    this.ellipse = view.layer("ellipse", ELLIPSE, { line_width: 2, fill_alpha: 0.14 });
    this.sensors = new SensorLayers(view, data);
    this.markers = view.layer("scatter", [...SCATTER, "line_color"], { line_width: 2 });
  }

  draw({ fix, values, lit }, colour) {
    const { view, data } = this;
    const width = Math.min(Math.max(4 / Math.sqrt(values.length), 0.6), 1.5);
    const style = (value) => (value.leftOut ? [data.colours.status.poor_fit, 1.5] : [value.colour, width]);
    this.sensors.draw(lit);
    const lines = (leftOut) =>
      values
        .filter((value) => value.points.length > 1 && value.leftOut === leftOut)
        .map((value) => [...smoothLine(value.points, view), ...style(value)]);
    this.curves(lines(false));
    this.leftOut(lines(true));
    const { x, y, otherX, otherY, placed, major } = data.fixes;
    const isPlaced = fix >= 0 && placed[fix];
    this.ellipse(isPlaced && Number.isFinite(major[fix]) ? [ellipseOf(data, fix, view, colour)] : []);
    const markers = [
      [x[fix], y[fix], 9, "circle", colour, "white"],
      ...(view.interactive ? [[x[fix], y[fix], 19, "circle", "#00000000", INK]] : []),
      [otherX[fix], otherY[fix], 16, "diamond", "white", data.colours.status.ambiguous],
    ];
    this.markers(isPlaced ? markers.filter(([east]) => Number.isFinite(east)) : []);
  }
}
