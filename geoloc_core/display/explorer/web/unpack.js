// Reads what packing.py wrote.

const ARRAY_TYPES = { f8: Float64Array, f4: Float32Array, i4: Int32Array };

async function unpack(base64) {
  const text = atob(base64);
  const deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  let at = 4 + new DataView(bytes.buffer).getUint32(0, true);

  function withArrays(value) {
    if (value === null || typeof value !== "object") return value;
    if (!("$array" in value)) {
      if (typeof value[0] === "string") return value;
      for (const key of Object.keys(value)) value[key] = withArrays(value[key]);
      return value;
    }
    const array = new ARRAY_TYPES[value.$array](value.length);
    const [target, size] = [new Uint8Array(array.buffer), array.BYTES_PER_ELEMENT];
    const source = bytes.subarray(at, (at += target.length));
    for (let plane = 0, next = 0; plane < size; plane++) {
      for (let i = plane; i < target.length; i += size) target[i] = source[next++];
    }
    return array;
  }
  return withArrays(JSON.parse(new TextDecoder().decode(bytes.subarray(4, at))));
}

// Where each part starts, given their lengths; and then where the last one ends.
function starts(lengths) {
  const first = new Int32Array(lengths.length + 1);
  for (let i = 0; i < lengths.length; i++) first[i + 1] = first[i] + lengths[i];
  return first;
}
