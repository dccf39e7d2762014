// Draws each section.figure from the JSON that it holds. A plain script, so that a report can inline it.
"use strict";

const drawFigures = (() => {
  const touch = matchMedia("(pointer: coarse)").matches;
  const CONFIG = {
    responsive: true,
    displayModeBar: touch ? false : "hover",
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  };
  const dark = matchMedia("(prefers-color-scheme: dark)");
  const drawn = new WeakMap();

  function fitToPage(layout) {
    const color = getComputedStyle(document.body).getPropertyValue("--faint");
    const view = JSON.stringify([layout.xaxis.title, layout.yaxis.title, layout.yaxis.type]);
    return {
      ...layout,
      title: undefined, // the page has a heading, and a slider that works from the keyboard
      sliders: undefined,
      height: layout.height - 50,
      margin: { ...layout.margin, t: 26 },
      legend: { ...layout.legend, x: 0, xanchor: "left" },
      font: { ...layout.font, color },
      dragmode: touch ? false : "zoom", // a finger must be able to scroll the page
      uirevision: view, // the reader's zoom outlives new data
    };
  }

  // The axis's range around some values, with room on either side.
  function around(values, axis) {
    const places = axis.type === "log" ? values.map(Math.log10) : values;
    const low = Math.min(...places), high = Math.max(...places);
    const room = high - low || Math.abs(low) * 1e-6 || 1e-6;
    return { ...axis, autorange: false, range: [low - room, high + room] };
  }

  function showFrame(slider, { data, layout, frames }, isNew) {
    const [range, zoom] = slider.querySelectorAll("input");
    if (isNew) {
      const atEnd = range.value === range.max;
      range.max = frames.length - 1;
      if (atEnd) range.value = range.max;
    }
    const frame = frames[range.value];
    const label = `Iteration ${frame.name}`;
    slider.querySelector("output").textContent = label;
    range.setAttribute("aria-valuetext", label);
    frame.traces.forEach((trace, index) => Object.assign(data[trace], frame.data[index]));
    if (zoom.checked) {
      layout.xaxis = around(frame.data[0].x, layout.xaxis);
      layout.yaxis = around(frame.data[0].y, layout.yaxis);
      layout.uirevision = frame.name;
    }
  }

  function draw(section, force) {
    const text = section.querySelector("script").textContent;
    const isNew = drawn.get(section) !== text;
    if (!isNew && !force) return;
    drawn.set(section, text);
    const { data, layout, frames } = JSON.parse(text);
    const figure = { data, layout: fitToPage(layout), frames };
    const slider = section.querySelector(".slider"), plot = section.querySelector(".plot");
    slider.hidden = !frames;
    slider.oninput = () => draw(section, true);
    if (frames) showFrame(slider, figure, isNew);
    plot.style.height = `${figure.layout.height}px`;
    return Plotly.react(plot, figure.data, figure.layout, CONFIG);
  }

  async function drawAll(force = false) {
    for (const section of document.querySelectorAll(".figure")) {
      await draw(section, force);
      await new Promise((resolve) => setTimeout(resolve)); // keys and clicks get their turn
    }
    document.body.dataset.drawn = "";
  }

  dark.addEventListener("change", () => drawAll(true));
  drawAll();
  return drawAll;
})();
