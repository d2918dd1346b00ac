// Everything that comes from the daemon goes into the page as text, never as markup.

const ROWS = 100;
const TREND_SAMPLES = 1200;
const element = (id) => document.getElementById(id);
const view = { offset: 0, now: 0, samples: [], name: "" };

async function get(path, query = {}) {
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(2500) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function clock(seconds) {
  if (!seconds) return "never";
  const format = view.now - seconds > 12 * 3600 ? "toLocaleString" : "toLocaleTimeString";
  return new Date(seconds * 1000)[format]("sv");
}

function since(seconds) {
  const age = Math.max(0, view.now - seconds);
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => age >= size) ?? [1, "s"];
  return `${clock(seconds)} (${Math.floor(age / size)} ${unit})`;
}

function setText(node, text) {
  if (node.textContent !== String(text)) node.textContent = text;
}

// Changes only what differs, so that focus and selected text stay. A cell is a text, or a text and a class.
function fill(id, rows, linked) {
  const body = element(id).tBodies[0];
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((cells, index) => {
    const row = body.rows[index] ?? body.insertRow();
    cells.forEach((content, column) => {
      const [text, style = ""] = Array.isArray(content) ? content : [content];
      let cell = row.cells[column] ?? row.insertCell();
      cell.className = style;
      if (linked && column === 0) {
        cell = cell.firstChild ?? cell.appendChild(document.createElement("a"));
        cell.href = `#${encodeURIComponent(text)}`;
      }
      setText(cell, text);
    });
  });
}

const node = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });
const counted = (count, what) => `${count.toLocaleString("en")} ${what}${count === 1 ? "" : "s"}`;
const severity = (record) => [record.severity === "NO_ALARM" ? "" : record.severity, record.severity];

function valueOf(record) {
  const long = record.number !== null && /^-?[\d.e-]{11,}$/.test(record.value) && !Number.isInteger(record.number);
  return `${long ? Number(record.number.toPrecision(7)) : record.value} ${record.units}`.trim();
}

function showVerdict(headline, style, problems) {
  setText(element("headline"), headline);
  element("verdict").className = style;
  const lines = problems.map(({ cause, since: time }) => (time ? `${cause}, since ${clock(time)}` : cause));
  if (element("problems").textContent !== lines.join("")) element("problems").replaceChildren(...lines.map((line) => node("li", line)));
  document.title = `${headline} · asynd`;
}

async function showOverview() {
  let status, ports, alarms;
  try {
    [status, ports, alarms] = await Promise.all([get("api/status"), get("api/ports"), get("api/records", { alarm: true, limit: ROWS })]);
  } catch {
    document.body.className = "stale";
    return showVerdict("The daemon does not answer", "MAJOR", [{ cause: "Everything below is out of date", since: view.now }]);
  }
  document.body.className = "";
  view.now = status.now;
  setText(element("about"), `${status.version} · ${counted(status.records, "record")} · ${counted(status.clients, "client")} · up since ${since(status.started)}`);
  const faults = status.problems.length;
  const headline = `${faults ? counted(faults, "fault") : "All ports work"}, ${alarms.total ? counted(alarms.total, "record") : "no record"} in alarm`;
  showVerdict(headline, faults ? "MAJOR" : alarms.total ? "MINOR" : "good", status.problems);
  fill("ports", ports.map((port) => {
    const causes = port.problems.map((problem) => problem.cause).join("; ");
    const state = !port.connected ? ["down", "MAJOR"] : causes ? ["partly up", "MINOR"] : ["up", "good"];
    const cause = causes ? [causes, "cause"] : [port.fault && `earlier: ${port.fault}`, "cause past"];
    return [port.name, port.driver, port.endpoint, state, since(port.problems[0]?.since ?? port.since), cause, port.errors];
  }));
  setText(element("alarm-count"), alarms.total > ROWS ? `the newest ${ROWS} of ${alarms.total.toLocaleString("en")}` : alarms.total);
  const cause = (record) => (record.status === "UDF" ? "no value yet" : record.cause || `${record.status} at ${valueOf(record)}`);
  fill("alarms", alarms.records.map((record) => [record.name, severity(record), since(record.since), [cause(record), "cause"]]), true);
}

async function showRecords() {
  const [search, offset] = [element("search").value, view.offset];
  const { total, records } = await get("api/records", { search, offset, limit: ROWS });
  if (search !== element("search").value || offset !== view.offset) return;
  setText(element("record-count"), total ? `${offset + 1} to ${offset + records.length} of ${total.toLocaleString("en")}` : "none match");
  element("previous").disabled = offset === 0;
  element("next").disabled = offset + ROWS >= total;
  fill("records", records.map((record) => [record.name, [valueOf(record), record.severity], severity(record), clock(record.time), record.description]), true);
}

// An invalid value, or none, leaves a gap.
function drawTrend() {
  const canvas = element("trend");
  const [width, height, left, bottom] = [canvas.clientWidth, canvas.clientHeight, 64, 22];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const numbers = view.samples.map((sample) => sample.number).filter((number) => number !== null);
  if (!numbers.length) return;
  const [least, most] = [Math.min(...numbers), Math.max(...numbers)];
  const margin = (most - least) * 0.05 || Math.abs(most) * 0.1 || 1;
  const [low, high, end] = [least - margin, most + margin, view.samples.at(-1).time];
  const start = Math.min(view.samples[0].time, end - 10);
  const x = (time) => left + ((time - start) / (end - start)) * (width - left - 4);
  const y = (number) => 8 + ((high - number) / (high - low)) * (height - bottom - 8);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "right", fillStyle: getComputedStyle(element("about")).color });
  const rough = (high - low) / 5;
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(rough))).find((step) => step >= rough);
  for (let line = 0, first = Math.ceil(low / step); line < 7 && (first + line) * step <= high; line++) {
    const level = (first + line) * step;
    pen.fillText(Number(level.toPrecision(8)), left - 8, y(level) + 4, left - 8);
    pen.fillRect(left, y(level), width - left, 0.25);
  }
  pen.fillText(clock(end), width, height - 4);
  pen.textAlign = "left";
  pen.fillText(clock(start), left, height - 4);
  Object.assign(pen, { strokeStyle: getComputedStyle(canvas).color, lineWidth: 2, lineCap: "round", lineJoin: "round" });
  view.samples.forEach(({ time, number }, index) => {
    if (number === null) return;
    if ((view.samples[index - 1]?.number ?? null) === null) pen.moveTo(x(time), y(number));
    pen.lineTo(x(time), y(number));
  });
  pen.stroke();
}

async function showTrend() {
  const name = decodeURIComponent(location.hash.slice(1));
  if (name !== view.name) Object.assign(view, { name, samples: [] });
  if (!name) return;
  const record = await get(`api/records/${encodeURIComponent(name)}`).catch((error) => ({ error }));
  if (name !== view.name) return;
  setText(element("trend-name"), name);
  setText(element("trend-value"), record.error?.message ?? `${valueOf(record)} ${severity(record)[0]} ${record.cause}`);
  element("trend-value").className = record.severity ?? "past";
  view.samples.push({ time: Date.now() / 1000, number: record.error || record.severity === "INVALID" ? null : record.number });
  view.samples = view.samples.slice(-TREND_SAMPLES);
  drawTrend();
  const fields = Object.entries(record.fields ?? {}).flat();
  if (element("fields").textContent !== fields.join("")) element("fields").replaceChildren(...fields.map((text, index) => node(index % 2 ? "dd" : "dt", text)));
}

// The overview tells of a daemon that does not answer.
const quietly = (show) => show().catch(() => {});

async function repeat(show, milliseconds) {
  await quietly(show);
  setTimeout(repeat, milliseconds, show, milliseconds);
}

function turnTo(offset) {
  view.offset = Math.max(0, offset);
  quietly(showRecords);
}

element("search").oninput = () => turnTo(0);
element("previous").onclick = () => turnTo(view.offset - ROWS);
element("next").onclick = () => turnTo(view.offset + ROWS);
repeat(showOverview, 1000);
repeat(showRecords, 1000);
repeat(showTrend, 250);
