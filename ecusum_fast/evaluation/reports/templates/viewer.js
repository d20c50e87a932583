"use strict";
// Model text only ever reaches the page through textContent.
const byId = (id) => document.getElementById(id);
const runs = JSON.parse(byId("data").textContent);

function shaded(tokens) {
  const forced = new Set(tokens.forced);
  return tokens.pieces.map((piece, index) => {
    const span = document.createElement("span");
    span.textContent = piece;
    span.title = `a = ${tokens.a[index]}, S = ${tokens.cusum[index]}`;
    if (forced.has(index)) span.className = "forced";
    else span.style.background = `rgba(238, 137, 34, ${0.85 * tokens.a[index] ** 1.5})`;
    return span;
  });
}

function droppedBlock(step, number) {
  const details = document.createElement("details");
  const summary = document.createElement("summary");
  summary.textContent = `${number}. ${step.action} at token ${step.position}: ${step.pieces.length} tokens dropped`;
  details.open = true;
  details.append(summary);
  for (const span of shaded(step)) details.append(span);
  return details;
}

function probeBadge(probe, exited) {
  const badge = document.createElement("mark");
  const doubt = -Math.expm1(probe.confidence);
  const chance = doubt > 0 && doubt < 0.001 ? `1 - ${doubt.toExponential(1)}` : (1 - doubt).toFixed(3);
  badge.className = exited ? "probe exit" : "probe";
  badge.textContent = probe.answer === null ? "no answer" : `${probe.answer} · ${chance}`;
  badge.title = `probe after ${probe.position} tokens, c = ${probe.confidence ?? "-inf"}`;
  return badge;
}

function drawText(trace) {
  const text = byId("text");
  const spans = shaded(trace);
  for (const [start, end] of trace.reasoning) {
    for (const span of spans.slice(start, end)) span.classList.add("reasoning");
  }
  text.replaceChildren();
  for (const span of spans) text.append(span);
  for (const probe of trace.probes) {
    text.insertBefore(probeBadge(probe, probe.position === trace.exit_position), spans[probe.position] ?? null);
  }
  trace.interventions.forEach((step, index) => {
    // A later, deeper backtrack moves the place where this one belongs.
    const place = Math.min(...trace.interventions.slice(index).map((later) => later.position));
    text.insertBefore(droppedBlock(step, index + 1), spans[place] ?? null);
  });
}

function drawCurve(trace) {
  const { tau, detector } = trace;
  const curve = byId("curve");
  const lines = [{ position: 0, cusum: trace.cusum }, ...trace.interventions];
  const width = Math.max(1, ...lines.map((line) => line.position + line.cusum.length));
  const height = 1.1 * lines.flatMap((line) => line.cusum).reduce((a, b) => Math.max(a, b), Math.max(tau, 0.01));
  const x = (token) => 60 + (930 * token) / width;
  const y = (level) => 150 - (145 * level) / height;
  const add = (tag, attributes, content = "") => {
    const node = document.createElementNS(curve.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = content;
    curve.append(node);
  };
  curve.replaceChildren();
  add("polyline", { class: "axis", points: `60,5 60,150 990,150` });
  if (tau !== null) {
    add("polyline", { class: "tau", points: `60,${y(tau)} 990,${y(tau)}` });
    add("text", { x: 55, y: y(tau) + 4, "text-anchor": "end" }, `tau ${tau.toFixed(tau < 100 ? 2 : 0)}`);
  }
  if (y(tau) > 25) add("text", { x: 55, y: 12, "text-anchor": "end" }, height.toFixed(1));
  add("text", { x: 60, y: 165 }, `The ${detector} statistic of the kept tokens (green) and the dropped ones (red)`);
  add("text", { x: 990, y: 165, "text-anchor": "end" }, `${width} tokens`);
  lines.forEach((line, index) => {
    const points = line.cusum.map((level, offset) => `${x(line.position + offset).toFixed(1)},${y(level).toFixed(1)}`);
    add("polyline", { class: index ? "dropped" : "kept", points: points.join(" ") });
  });
}

function outcome(trace) {
  const grade = trace.correct === null ? [] : [trace.correct ? "correct" : "incorrect"];
  return [...grade, trace.finish_reason, ...(trace.no_reply ? ["no reply"] : []), `${trace.interventions.length} interventions`].join(", ");
}

function showTrace() {
  const run = runs[byId("run").selectedIndex];
  const trace = run.traces[byId("trace").selectedIndex];
  const answer = trace.gold === null ? "" : `Answer ${trace.answer ?? "none"}, gold ${trace.gold}: `;
  byId("prompt").textContent = trace.prompt;
  byId("verdict").textContent = trace.error ?? answer + outcome(trace);
  drawCurve(trace);
  drawText(trace);
}

function showRun() {
  const run = runs[byId("run").selectedIndex];
  const options = run.traces.map((trace) => new Option(`item ${trace.item_id}, sample ${trace.sample}: ${outcome(trace)}`));
  byId("trace").replaceChildren(...options);
  byId("shown").textContent = `${run.traces.length} of ${run.total} traces`;
  showTrace();
}

byId("run").append(...runs.map((run) => new Option(run.name)));
byId("run").selectedIndex = Math.max(0, runs.findIndex((run) => run.traces[0].interventions.length));
byId("run").addEventListener("change", showRun);
byId("trace").addEventListener("change", showTrace);
showRun();
