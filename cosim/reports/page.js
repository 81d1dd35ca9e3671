// Draws the figures that the page holds as JSON, and keeps their time axes together.
"use strict";

const figures = JSON.parse(document.getElementById("figures").textContent);
const charts = [...document.querySelectorAll(".chart")];
const onTimeAxis = charts.filter((chart, i) => figures[i].onTimeAxis);
const config = {
  responsive: true,
  displaylogo: false,
  typesetMath: false,
  showTips: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

// Plotly shows no hover label for a bar of no width, so each bar gets a tick at its start with the same label.
function tickAtStart(bar) {
  return {
    type: "scatter",
    mode: "markers",
    x: bar.base,
    y: bar.y,
    marker: { symbol: "line-ns", size: bar.meta.pixels, color: bar.marker.color, line: { color: bar.marker.color, width: 1.5 } },
    hovertext: bar.hovertext,
    hoverinfo: "text",
    legendgroup: bar.legendgroup,
    showlegend: false,
  };
}

function shareTimeAxis(source) {
  const [start, end] = source.layout.xaxis.range;
  const others = onTimeAxis.filter(({ layout }) => layout.xaxis.range[0] !== start || layout.xaxis.range[1] !== end);
  // Unlike relayout, update does not fire the event that called this function.
  others.forEach((chart) => Plotly.update(chart, {}, { "xaxis.range": [start, end] }));
}

async function draw() {
  for (const [i, { data, layout }] of figures.entries()) {
    // On a touch screen, a drag scrolls the page until the zoom button is pressed.
    layout.dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
    const ticks = data.filter((trace) => trace.type === "bar").map(tickAtStart);
    await Plotly.newPlot(charts[i], [...data, ...ticks], layout, config);
  }
  onTimeAxis.forEach((chart) => chart.on("plotly_relayout", () => shareTimeAxis(chart)));
  document.body.classList.add("drawn");
}

draw();
