const config = { responsive: true, displayModeBar: false, showTips: false };
const byTouch = matchMedia("(pointer: coarse)").matches;
const NARROW_PIXELS = 500, SWIPE_PIXELS = 30;

// Long names beside a narrow chart would leave no room for its bars.
function wrapLabels(data, layout) {
  const labels = data.find((trace) => trace.orientation === "h")?.y;
  if (!labels) return;
  const ticktext = labels.map((label) => String(label).replace(/(.{16,}?) (?=.{6})/g, "$1<br>"));
  Object.assign(layout.yaxis, { tickmode: "array", tickvals: labels, ticktext });
  layout.height += 18 * ticktext.join().split("<br>").length;
}

// Plotly's own dragging takes every swipe, so the page could not be scrolled. This takes only sideways ones.
function panBySwipe(chart) {
  let start;
  chart.addEventListener("touchstart", (event) => { start = event.touches[0]; }, { passive: true });
  chart.addEventListener("touchend", (event) => {
    const across = event.changedTouches[0].clientX - start.clientX;
    const down = event.changedTouches[0].clientY - start.clientY;
    if (Math.abs(across) < Math.max(SWIPE_PIXELS, Math.abs(down))) return;
    const [from, to] = chart.layout.xaxis.range.map((time) => Date.parse(`${time.replace(" ", "T")}Z`));
    const shift = ((from - to) * across) / chart.clientWidth;
    const range = [from, to].map((time) => new Date(time + shift).toISOString().slice(0, 16));
    Plotly.relayout(chart, { "xaxis.range": range });
  });
}

// A chart that is folded away has no width yet, so it is drawn when it is first shown.
async function drawShown() {
  for (const chart of document.querySelectorAll(".chart:not(details:not([open]) .chart)")) {
    if (chart.dataset.state) continue;
    chart.dataset.state = "drawing";
    const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
    if (chart.clientWidth < NARROW_PIXELS) wrapLabels(data, layout);
    chart.style.height = `${layout.height}px`;
    if (byTouch && layout.dragmode === "pan") panBySwipe(chart);
    if (byTouch) layout.dragmode = false;
    await Plotly.newPlot(chart, data, layout, config);
    chart.dataset.state = "drawn";
    await new Promise((resume) => setTimeout(resume));
  }
}

document.addEventListener("toggle", drawShown, true);
drawShown();
