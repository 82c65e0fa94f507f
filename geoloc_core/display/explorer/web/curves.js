// One fix's values, and their curves as smooth lines through the points that tracing.py found.

function valuesOf(data, fix) {
  return data.types.flatMap((type, index) => {
    type.first ??= starts(type.counts);
    type.firstPoint ??= starts(type.lengths);
    return Array.from({ length: type.counts[fix] }, (_, i) => {
      const at = type.first[fix] + i;
      const points = Array.from({ length: type.lengths[at] }, (_, j) => [
        data.fixes.x[fix] + type.x[type.firstPoint[at] + j],
        data.fixes.y[fix] + type.y[type.firstPoint[at] + j],
      ]);
      return {
        type,
        points,
        colour: data.colours.curves[index % data.colours.curves.length],
        place: type.place[at],
        reference: type.reference?.[at] ?? -1,
        // The rows of a failed event were not rejected: there was nothing to hold them against.
        leftOut: Boolean(data.fixes.placed[fix] && !type.used[at]),
        score: type.score[at],
        residual: type.score[at] * type.sigma[at],
      };
    });
  });
}

// A cubic from each point to the next, halved until it looks smooth wherever it is in view.
function smoothLine(points, view) {
  const [box, fine] = [view.box(0.5), 8 * view.step];
  const chords = points.slice(1).map(([x, y], i) => {
    const [dx, dy] = [x - points[i][0], y - points[i][1]];
    return { length: Math.hypot(dx, dy), angle: Math.atan2(dy, dx) };
  });
  const headings = headingsAlong(chords);
  const line = points.slice(0, 1);
  const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];

  function draw(a, b, c, d, depth) {
    const isShort = Math.hypot(d[0] - a[0], d[1] - a[1]) < fine;
    if (isShort || depth > 24 || !overlap(box, boxAround([a, b, c, d]))) return line.push(d);
    const [ab, bc, cd] = [middle(a, b), middle(b, c), middle(c, d)];
    const [abc, bcd] = [middle(ab, bc), middle(bc, cd)];
    draw(a, ab, abc, middle(abc, bcd), depth + 1);
    draw(middle(abc, bcd), bcd, cd, d, depth + 1);
  }
  chords.forEach(({ length }, i) => {
    const handle = (j, reach) => [
      points[j][0] + reach * Math.cos(headings[j]),
      points[j][1] + reach * Math.sin(headings[j]),
    ];
    draw(points[i], handle(i, length / 3), handle(i + 1, -length / 3), points[i + 1], 0);
  });
  return [line.map(([x]) => x), line.map(([, y]) => y)];
}

// At each point, the direction of the circle through it and its neighbours.
function headingsAlong(chords) {
  if (chords.length < 2) return chords.flatMap(({ angle }) => [angle, angle]);
  const inner = chords.slice(1).map((after, i) => {
    const before = chords[i];
    const turn = Math.atan2(Math.sin(after.angle - before.angle), Math.cos(after.angle - before.angle));
    return before.angle + (turn * before.length) / (before.length + after.length);
  });
  return [2 * chords[0].angle - inner[0], ...inner, 2 * chords.at(-1).angle - inner.at(-1)];
}
