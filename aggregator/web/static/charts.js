// Draws what /chart gives. Each change of range fetches it again, so zooming in shows more detail.
const [BLUE, ORANGE, GREEN, GREY, PURPLE, INK, RED] =
  ["#1668b0", "#e07b1a", "#2b8a62", "#9aa3ad", "#7a4fa3", "#1c2733", "#b3261e"];
const REFRESH_MS = 10000;
const OPTIONS = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const AXIS = { gridcolor: "#e8ebee", zerolinecolor: "#d8dee4", automargin: true, fixedrange: true };
// On a touch screen a drag has to scroll the page, so there the buttons zoom.
const touch = matchMedia("(pointer: coarse)").matches;
const section = document.getElementById("chart");
const plot = document.getElementById("plot");
const feeder = section.dataset.feeder ? { feeder: section.dataset.feeder } : {};
let chosen = section.dataset.range;
let asked = { range: chosen };
let shown, timer;

// Plotly knows no time zones, so it is given the fleet's wall clock.
const wallClock = (data, seconds) => new Date((seconds + data.offset_s) * 1000).toISOString().slice(0, 19);
const unixTime = (data, text) => {
  const [day, time = ""] = text.split(/[ T]/);
  const [hours = 0, minutes = 0, seconds = 0] = time.split(":").map(Number);
  return Date.parse(day) / 1000 + 3600 * hours + 60 * minutes + seconds - data.offset_s;
};
// Plotly takes a few tags in its texts.
const plain = (text) => text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function traces(data) {
  const x = data.time.map((seconds) => wallClock(data, seconds));
  const { series } = data;
  const currency = plain(data.currency);
  const perMwh = /^\p{L}/u.test(currency) ? `%{y:,.2f} ${currency}` : `${currency}%{y:,.2f}`;
  const line = (key, name, style, more = {}) =>
    series[key] && { x, y: series[key], name, mode: "lines", line: style, hovertemplate: "%{y:,.0f} kW", ...more };
  const price = (key, name, color) =>
    line(key, name, { color, width: 1.5, shape: "hv" }, { yaxis: "y2", hovertemplate: `${perMwh} per MWh` });
  const few = series.power_kw?.filter((value) => value !== null).length < 12;
  return [
    area(x, series.baseline_kw?.map((value) => value && 0), series.baseline_kw, "#9aa3ad30", "baseline"),
    line("baseline_kw", "Estimated baseline", { color: GREY, width: 1 }, { legendgroup: "baseline" }),
    area(x, series.low_kw, series.high_kw, "#1668b030", "power"),
    line("plan_kw", "Purchase", { color: GREEN, width: 1.5, dash: "dot" }),
    line("cap_kw", "Cap", { color: RED, width: 2, shape: "hv" }),
    line("reference_kw", "Steered to", { color: ORANGE, width: 1.5 }),
    line("power_kw", "Power", { color: BLUE, width: 2 }, {
      legendgroup: "power",
      legendrank: 1,
      mode: few ? "lines+markers" : "lines",
      customdata: x.map((_, at) => (series.high_kw?.[at] ?? NaN) - series.power_kw?.[at]),
      hovertemplate: series.high_kw ? "%{y:,.0f} kW ± %{customdata:,.0f}" : "%{y:,.0f} kW",
    }),
    price("price", "Day-ahead price", INK),
    price("realtime_price", "Real-time price", "#0f9bb0"),
    price("clearing_price", "Clearing price", PURPLE),
  ].filter(Boolean);
}

// One closed shape for each unbroken stretch, since a fill would bridge the gaps.
function area(times, low, high, fillcolor, legendgroup) {
  if (!low || !high) return null;
  const [x, y] = [[], []];
  let stretch = [];
  for (let at = 0; at <= times.length; at++) {
    if (at < times.length && high[at] !== null) stretch.push(at);
    else if (stretch.length) {
      const back = [...stretch].reverse();
      x.push(...[...stretch, ...back].map((row) => times[row]), null);
      y.push(...stretch.map((row) => high[row]), ...back.map((row) => low[row]), null);
      stretch = [];
    }
  }
  return { x, y, fill: "toself", fillcolor, legendgroup, mode: "none", showlegend: false, hoverinfo: "skip" };
}

function layout(more) {
  return {
    font: { family: "system-ui, sans-serif", size: 13, color: INK },
    margin: { l: 8, r: 8, t: 22, b: 8 },
    legend: { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom", tracegroupgap: 0 },
    hovermode: "x unified",
    dragmode: false,
    ...more,
  };
}

function draw(data) {
  const title = (text, y) =>
    ({ text, x: 0, y, xref: "paper", yref: "paper", xanchor: "left", yanchor: "bottom", showarrow: false, font: { weight: 600 } });
  const now = wallClock(data, data.now);
  Plotly.react(plot, traces(data), layout({
    // Lines that were switched off in the legend stay off.
    uirevision: `${data.from} ${data.to}`,
    legend: { ...layout().legend, uirevision: true },
    dragmode: touch ? false : "zoom",
    hoversubplots: "axis",
    grid: { rows: 2, columns: 1, subplots: [["xy"], ["xy2"]] },
    xaxis: {
      ...AXIS, fixedrange: touch, type: "date", anchor: "y2",
      range: [wallClock(data, data.from), wallClock(data, data.to)],
      hoverformat: data.step_s < 60 ? "%a %-d %b, %H:%M:%S" : "%a %-d %b, %H:%M",
      tickformatstops: [
        { dtickrange: [null, 59000], value: "%H:%M:%S" },
        { dtickrange: [59000, 86399000], value: "%H:%M\n%a %-d %b" },
        { dtickrange: [86399000, null], value: "%-d %b" },
      ],
      tickangle: 0, spikethickness: 1, spikedash: "solid", spikecolor: GREY,
    },
    yaxis: { ...AXIS, domain: [0.36, 1], rangemode: "tozero", separatethousands: true, exponentformat: "none" },
    yaxis2: { ...AXIS, domain: [0, 0.26], rangemode: "tozero" },
    annotations: [title("Power, kW", 1), title(`Price, ${plain(data.currency)} per MWh`, 0.26)],
    shapes: [{ type: "line", x0: now, x1: now, y0: 0, y1: 1, yref: "paper", line: { color: GREY, width: 1, dash: "dash" } }],
  }), OPTIONS);
  const step = data.step_s < 60 ? `${data.step_s} s` : `${data.step_s / 60} min`;
  document.getElementById("caption").textContent = !Object.keys(data.series).length
    ? "Nothing is known of this time."
    : `Times are ${data.zone}, in steps of ${step}. The blue band is the power's 90% interval. ` +
      (touch ? "Tap for values." : "Drag to zoom, and double-click to go back.");
}

function drawOffers(bars) {
  const display = document.getElementById("display");
  if (!display || (display.hidden = !bars)) return;
  const rows = Object.entries(bars.kw).map(([name, y], row) =>
    ({ type: "bar", x: bars.labels, y, name, marker: { color: [BLUE, ORANGE][row % 2] }, hovertemplate: "%{y:,.0f} kW" }));
  Plotly.react("bars", rows, layout({
    xaxis: { ...AXIS, type: "category", title: { text: bars.axis } },
    yaxis: { ...AXIS, title: { text: `${bars.title}, kW` } },
  }), OPTIONS);
}

async function show(wanted) {
  asked = wanted;
  clearTimeout(timer);
  for (const button of section.querySelectorAll("button[data-range]")) {
    button.ariaCurrent = button.dataset.range === wanted.range ? "true" : null;
  }
  try {
    const answer = await fetch(`/chart?${new URLSearchParams({ ...wanted, ...feeder })}`, { signal: AbortSignal.timeout(20000) });
    if (answer.redirected) return location.assign("/login");
    if (!answer.ok) throw new Error(answer.statusText);
    const data = await answer.json();
    if (wanted !== asked) return;
    const first = !shown;
    draw((shown = data));
    drawOffers(data.bars);
    if (first) listen();
  } catch {
    document.getElementById("caption").textContent = "The chart could not be fetched, so it may be old.";
  }
  if (wanted === asked) timer = setTimeout(refresh, shown?.step_s > 300 ? 30 * REFRESH_MS : REFRESH_MS);
}

// Not while it is being read, nor if it is of the past.
function refresh() {
  const settled = shown && shown.to < shown.now - 600;
  if (document.hidden || settled || (!touch && plot.matches(":hover"))) timer = setTimeout(refresh, REFRESH_MS);
  else show({ ...asked });
}

function listen() {
  plot.on("plotly_relayout", (change) => {
    const [from, to] = [0, 1].map((end) => change[`xaxis.range[${end}]`]);
    if (from && to) show({ from: unixTime(shown, from), to: unixTime(shown, to) });
  });
  plot.on("plotly_doubleclick", () => show({ range: chosen }));
}

section.addEventListener("click", ({ target }) => {
  if (target.matches("button[data-range]")) show({ range: (chosen = target.dataset.range) });
  else if (target.dataset?.move && shown) {
    const [start, end] = target.dataset.move.split(" ").map((share) => share * (shown.to - shown.from));
    show({ from: shown.from + start, to: shown.to + end });
  }
});
show(asked);
