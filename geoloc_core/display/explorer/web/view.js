// A Bokeh plot that behaves as a map: equal scales, a graticule, a scale bar and perhaps tiles.

const [INK, QUIET, LAND] = ["#22272e", "#5c6773", "#f1f4f7"];
const LETTERING = {
  text_font: "system-ui, sans-serif",
  text_font_size: "11px",
  background_fill_color: LAND,
  background_fill_alpha: 0.8,
};
const EARTH_RADIUS = 6378137;
const DEGREE = Math.PI / 180;

// From map units to what the axes are labelled in, and back.
const PLAIN = { toX: (x) => x, toY: (y) => y, fromX: (x) => x, fromY: (y) => y };
const MERCATOR = {
  toX: (x) => x / EARTH_RADIUS / DEGREE,
  toY: (y) => Math.atan(Math.sinh(y / EARTH_RADIUS)) / DEGREE,
  fromX: (lon) => lon * DEGREE * EARTH_RADIUS,
  fromY: (lat) => Math.asinh(Math.tan(lat * DEGREE)) * EARTH_RADIUS,
};

// The greatest of 1, 2, 5, 10, 20, … that is no more than this.
function roundStep(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return power * ([5, 2].find((step) => step * power <= most) ?? 1);
}

class MapView {
  constructor(holder, geodetic, interactive) {
    Object.assign(this, { holder, geodetic, interactive, width: 1, height: 1, onMove: () => {} });
    [this.x, this.y] = [0, 1].map(() => new Bokeh.Range1d({ start: 0, end: 1 }));
    const [pan, zoom] = [new Bokeh.PanTool(), new Bokeh.WheelZoomTool({ speed: 1 / 400 })];
    this.plot = Bokeh.Plotting.figure({
      x_range: this.x,
      y_range: this.y,
      x_axis_type: null,
      y_axis_type: null,
      tools: interactive ? [pan, zoom] : [],
      toolbar_location: null,
      sizing_mode: "stretch_both",
      min_border: 0,
      outline_line_color: null,
      background_fill_color: LAND,
      lod_threshold: null,
    });
    if (interactive) this.plot.toolbar.setv({ active_drag: pan, active_scroll: zoom });
    if (holder.dataset.tiles) this.addTiles(holder.dataset.tiles);
    const line_alpha = holder.dataset.tiles ? 0 : 1;
    this.grid = this.layer("multi_line", ["xs", "ys"], { line_color: "white", line_alpha });
    this.scale = element("div", { className: "scale" });
  }

  addTiles(url) {
    const tile_source = new Bokeh.WMTSTileSource({ url, max_zoom: 19 });
    this.plot.add_renderers(new Bokeh.TileRenderer({ tile_source, alpha: 0.7 }));
  }

  // Adds a glyph on top, whose `fields` come from data. Returns the function that sets that data.
  layer(glyph, fields, style) {
    const blank = () => Object.fromEntries(fields.map((name) => [name, []]));
    const source = new Bokeh.ColumnDataSource({ data: blank() });
    const renderer = this.plot[glyph]({ source });
    renderer.glyph.setv({ ...Object.fromEntries(fields.map((name) => [name, { field: name }])), ...style });
    let isEmpty = true;
    return (items) => {
      if (isEmpty && !items.length) return;
      isEmpty = !items.length;
      source.data = Object.fromEntries(fields.map((name, i) => [name, items.map((item) => item[i])]));
    };
  }

  // Call it once the layers are added.
  async show() {
    this.ticks = this.layer("text", ["x", "y", "text"], { ...LETTERING, text_color: QUIET, x_offset: 4, y_offset: -3 });
    const frame = element("div", { className: "plot" });
    this.holder.append(frame, this.scale);
    this.resize();
    for (const range of [this.x, this.y]) range.change.connect(() => this.moved());
    new ResizeObserver(() => this.resize()).observe(this.holder);
    await Bokeh.Plotting.show(this.plot, frame);
  }

  // Map units for each pixel.
  get step() {
    return (this.x.end - this.x.start) / this.width;
  }

  get centre() {
    return [(this.x.start + this.x.end) / 2, (this.y.start + this.y.end) / 2];
  }

  // [west, south, east, north], with a margin as a share of the view.
  box(margin = 0) {
    const [dx, dy] = [this.width, this.height].map((side) => margin * side * this.step);
    return [this.x.start - dx, this.y.start - dy, this.x.end + dx, this.y.end + dy];
  }

  // Map units for each metre on the ground.
  stretch(y) {
    return this.geodetic ? Math.cosh(y / EARTH_RADIUS) : 1;
  }

  toPixels(x, y) {
    return [(x - this.x.start) / this.step, (this.y.end - y) / this.step];
  }

  fromPixels(left, top) {
    return [this.x.start + left * this.step, this.y.end - top * this.step];
  }

  lookAt([x, y], step) {
    const [dx, dy] = [this.width, this.height].map((side) => (side * step) / 2);
    this.x.setv({ start: x - dx, end: x + dx });
    this.y.setv({ start: y - dy, end: y + dy });
  }

  fit([west, south, east, north]) {
    if (!Number.isFinite(west + south + east + north)) return;
    const step = 1.2 * Math.max((east - west) / this.width, (north - south) / this.height);
    this.lookAt([(west + east) / 2, (south + north) / 2], step || 100 / this.width);
  }

  resize() {
    const { clientWidth: width, clientHeight: height } = this.holder;
    if (!width || !height || (width === this.width && height === this.height)) return;
    const step = (this.step * Math.min(this.width, this.height)) / Math.min(width, height);
    Object.assign(this, { width, height });
    this.lookAt(this.centre, step);
  }

  // The two ranges change one after the other, and this waits for both.
  moved() {
    this.pending ??= Promise.resolve().then(() => {
      this.pending = null;
      const metresEach = this.step / this.stretch(this.centre[1]);
      const metres = roundStep(metresEach * Math.min(140, this.width / 3));
      this.scale.style.width = `${metres / metresEach}px`;
      this.scale.textContent = distance(metres);
      if (this.interactive) this.drawGraticule();
      this.onMove();
    });
  }

  drawGraticule() {
    const axes = this.geodetic ? MERCATOR : PLAIN;
    const [west, south, east, north] = this.box();
    const across = this.ticksBetween(axes.toX(west), axes.toX(east), this.width, "WE");
    const up = this.ticksBetween(axes.toY(south), axes.toY(north), this.height, "SN");
    const xs = across.map(([value, text]) => [axes.fromX(value), text]);
    const ys = up.map(([value, text]) => [axes.fromY(value), text]);
    this.grid([...xs.map(([x]) => [[x, x], [south, north]]), ...ys.map(([y]) => [[west, east], [y, y]])]);
    const aboveScale = ys.filter(([y]) => y > south + 48 * this.step);
    this.ticks([...xs.map(([x, text]) => [x, south, text]), ...aboveScale.map(([y, text]) => [west, y, text])]);
  }

  ticksBetween(low, high, pixels, sides) {
    const step = roundStep(((high - low) * 220) / pixels);
    const decimals = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 12);
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => {
      const value = (first + i) * step;
      if (!this.geodetic) return [value, `${value.toFixed(decimals)} m`];
      const angle = value - 360 * Math.round(value / 360);
      return [value, `${Math.abs(angle).toFixed(decimals)}°${angle ? sides[Number(angle > 0)] : ""}`];
    });
  }
}

function holds([west, south, east, north], x, y) {
  return x >= west && x <= east && y >= south && y <= north;
}

// The box around points. Those with a NaN are passed over.
function boxAround(points) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (const [x, y] of points) {
    if (x < box[0]) box[0] = x;
    if (y < box[1]) box[1] = y;
    if (x > box[2]) box[2] = x;
    if (y > box[3]) box[3] = y;
  }
  return box;
}

function overlap(a, b) {
  return a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
}
