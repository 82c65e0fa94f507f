// The panel beside the map: a key, or the details of the chosen fix or sensor.

// Sigmas. Gauges and charts of residuals end here.
const GAUGE_END = 4;
const MOST_VALUES = 500;

function facts(pairs) {
  const known = pairs.filter(([, text]) => text);
  return element("dl", {}, known.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
}

function gauge(score) {
  const reach = (50 * Math.min(Math.abs(score), GAUGE_END)) / GAUGE_END;
  const bar = element("i");
  Object.assign(bar.style, { left: `${score < 0 ? 50 - reach : 50}%`, width: `${reach}%` });
  return element("div", { className: "gauge" }, !Number.isNaN(score) && bar);
}

const signed = (text) => (Number(text) < 0 ? `−${text.slice(1)}` : Number(text) > 0 ? `+${text}` : "0");

class Panel {
  // `app` is the Explorer that the buttons act on.
  constructor(app, data) {
    Object.assign(this, { app, data });
    this.inset = element("div", { id: "close-up", className: "map" });
    [this.head, this.body] = [element("div"), element("div")];
    byId("panel").append(this.head, this.inset, this.body);
    this.closeUp = new MapView(this.inset, data.geodetic, false);
    this.closeUpLayers = new ChoiceLayers(this.closeUp, data);
  }

  fill(head, body, hasInset = false) {
    this.head.replaceChildren(...head.filter(Boolean));
    this.body.replaceChildren(...body.filter(Boolean));
    this.inset.hidden = !hasInset;
  }

  header(title, ...buttons) {
    const close = button("×", () => this.app.chooseNothing(), { title: "Close" });
    return element("header", {}, element("h2", {}, title), buttons, close);
  }

  showKey({ key, entries }) {
    const { colours, statuses, types, trackOrder } = this.data;
    const list = (items) => element("ul", { className: "key" }, items.map((item) => element("li", {}, item)));
    const meanings = {
      ok: "ok: it fits the noise",
      ambiguous: "ambiguous: another place fits too",
      poor_fit: "poor_fit: do not rely on it",
    };
    const ramp = element("div", { className: "ramp" });
    ramp.style.background = `linear-gradient(90deg, ${TIME_RAMP})`;
    const items = [
      [mark("sensor", INK), "a sensor"],
      ...Object.keys(meanings).filter((s) => statuses.includes(s)).map((s) => [mark(s, colours.status[s]), meanings[s]]),
      ...(trackOrder.length ? [[mark("line", QUIET), "a track, with its number ahead of it"]] : []),
      ...types.map(({ name }, i) => [mark("line", colours.curves[i % colours.curves.length]), `where one ${name} puts the chosen fix`]),
    ];
    this.fill(
      [element("h2", {}, "Click a fix or a sensor")],
      [
        element("p", { className: "quiet" }, "A fix shows its ellipse, sensors, curves and residuals, and a sensor its health. Drag to pan; scroll or pinch to zoom."),
        list(items),
        statuses.includes("failed") && element("p", { className: "quiet" }, "Failed fixes have no place. They are in the table below."),
        (key === "time" || entries.length > 0) && element("h3", {}, key === "time" ? "From early to late" : `By ${key}`),
        key === "time" ? ramp : list(entries.map(([text, colour]) => [mark("ok", colour), text])),
      ],
    );
  }

  showFix(fix, values, colour) {
    const { app, data } = this;
    const { placed, major, minor, bearing } = data.fixes;
    const status = data.statuses[data.fixes.status[fix]];
    const text = (key) => data.fixColumns.filter((c) => c.key === key).map((c) => cell(c, fix)).join("");
    const step = (label, title, by) => button(label, () => app.stepFix(by), { title });
    const title = [`Fix ${text("fix")}`, element("small", { className: status }, status)];
    const others = data.fixColumns.filter(({ key }) => !["fix", "status", "reason", "ellipse_major"].includes(key));
    const ellipse = `${figure(major[fix])} × ${figure(minor[fix])} m, along ${bearing[fix].toFixed(0)}°`;
    const zooms = [
      placed[fix] ? button("Zoom to it", () => app.view.fit(app.ellipseBox(fix))) : null,
      values.length > 0 && button("Show its sensors", () => app.view.fit(app.eventBox())),
    ];
    this.fill(
      [
        this.header(title, step("‹", "Previous fix", -1), step("›", "Next fix", 1)),
        text("reason") && element("p", { className: "note" }, text("reason")),
      ],
      [
        element("div", { className: "actions" }, zooms),
        facts([["95% semi-axes", major[fix] >= 0 && ellipse], ...others.map((c) => [c.name, cell(c, fix) && cell(c, fix) + c.unit])]),
        values.length > 0 && this.residualTable(values),
        values.length > MOST_VALUES && element("p", { className: "quiet" }, `And ${whole(values.length - MOST_VALUES)} more.`),
      ],
      Boolean(placed[fix]),
    );
    this.closeUp.onMove = () => this.closeUpLayers.draw(app, colour);
    this.closeUp.resize();
    this.closeUp.fit(app.ellipseBox(fix));
    this.closeUp.moved();
  }

  residualTable(values) {
    const { places, sensors, types } = this.data;
    const link = (place) =>
      button(sensors[places.sensor[place]], () => this.app.chooseSensor(places.sensor[place]), { className: "link" });
    const rows = values.slice(0, MOST_VALUES).map(({ type, place, reference, leftOut, score, residual }) => {
      const name = [link(place), ...(reference < 0 ? [] : [" − ", link(reference)])];
      const remark = [types.length > 1 && type.name, leftOut && "left out"].filter(Boolean).join(", ");
      const isKnown = !Number.isNaN(score);
      const size = `${signed(String(Number(residual.toPrecision(2))))}${type.unit === "°" ? "" : " "}${type.unit}`;
      return element(
        "tr",
        { className: leftOut ? "left-out" : "" },
        element("td", { className: "text" }, name, remark && element("small", {}, remark)),
        element("td", {}, isKnown ? (Math.abs(score) < 1e-3 ? "0" : size) : "–"),
        element("td", {}, isKnown ? signed(score.toFixed(1)) : "–"),
        element("td", {}, gauge(score)),
      );
    });
    const heads = ["sensor", "residual", "sigmas", ""].map((name, i) => element("th", { className: i ? "" : "text" }, name));
    return element("table", { id: "residuals" }, element("thead", {}, element("tr", {}, heads)), element("tbody", {}, rows));
  }

  showSensor(sensor) {
    const { sensors, sensorColumns, sensorOfRow, types } = this.data;
    const row = sensorOfRow.indexOf(sensor);
    const health =
      row < 0
        ? element("p", { className: "quiet" }, "It is only a reference, so its errors show in the other sensors' residuals.")
        : facts(sensorColumns.slice(1).map((column) => [column.name, cell(column, row)]));
    const charts = types.flatMap((type) => this.residualChart(type, sensor));
    this.fill([this.header([sensors[sensor], element("small", {}, "sensor")])], [health, ...charts]);
  }

  // A drifting clock or a knocked compass shows here, where a mean would hide it.
  residualChart(type, sensor) {
    const { fixes, places, colours } = this.data;
    const span = this.app.filters.clock.span;
    const dots = [];
    for (let fix = 0, at = 0; fix < type.counts.length; fix++) {
      for (const end = at + type.counts[fix]; at < end; at++) {
        if (places.sensor[type.place[at]] !== sensor || Number.isNaN(type.score[at])) continue;
        dots.push([span > 0 ? fixes.time[fix] / span : (fix + 0.5) / type.counts.length, at]);
      }
    }
    if (!dots.length) return [];
    const [width, height] = [640, 300];
    const canvas = element("canvas", { width, height, role: "img", ariaLabel: "The sensor's residuals" });
    const pen = canvas.getContext("2d");
    const top = (score) => height / 2 - (Math.min(Math.max(score / GAUGE_END, -1), 1) * (height - 20)) / 2;
    Object.assign(pen, { font: "22px system-ui, sans-serif", textBaseline: "middle", fillStyle: "#dde4eb" });
    pen.fillRect(56, top(2), width, top(-2) - top(2));
    pen.fillStyle = QUIET;
    pen.fillRect(56, top(0), width, 1);
    for (const [score, label] of [[2, "+2σ"], [0, "0"], [-2, "−2σ"]]) pen.fillText(label, 6, top(score));
    const size = Math.min(Math.max(26 / dots.length ** 0.25, 2), 9);
    pen.globalAlpha = dots.length > 5000 ? 0.2 : 0.7;
    for (const [share, at] of dots) {
      pen.fillStyle = colours.status[type.used[at] ? "ok" : "poor_fit"];
      pen.fillRect(64 + share * (width - 76) - size / 2, top(type.score[at]) - size / 2, size, size);
    }
    const caption = `From the first fix to the last. Red ones were left out; those beyond ${GAUGE_END}σ are at the edge.`;
    return [element("h3", {}, `${type.name} residuals`), canvas, element("small", {}, caption)];
  }
}
