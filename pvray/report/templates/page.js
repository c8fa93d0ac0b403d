const config = { responsive: true, displayModeBar: false, showTips: false };

// A chart that is folded away has no width yet, so it is drawn when it is first shown.
async function drawShown() {
  for (const chart of document.querySelectorAll(".chart:not(details:not([open]) .chart)")) {
    if (chart.dataset.state) continue;
    chart.dataset.state = "drawing";
    const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
    await Plotly.newPlot(chart, data, layout, config);
    chart.dataset.state = "drawn";
    await new Promise((resume) => setTimeout(resume));
  }
}

document.addEventListener("toggle", drawShown, true);
drawShown();
