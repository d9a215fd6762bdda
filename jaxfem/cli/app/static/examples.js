const held = (value) => ({ kind: "dirichlet", value });
const flux = (value) => ({ kind: "neumann", value });
const span = (from, to, cells) => ({ from, to, cells });
const slider = (value, min, max, fit = false) => ({ value, min, max, fit });
const unit = (dim, cells) => Array.from({ length: dim }, () => span("0", "1", cells));
const SHAPES = { interval: unit(1, "100"), rectangle: unit(2, "32"), box: unit(3, "10") };
const rod = (...ends) => ({ ...SHAPES, interval: [span(...ends)] });

export const BLANK = {
  domain: "interval", shapes: SHAPES, mesh: null, joints: [], axisymmetric: false, degree: "1", rule: "", points: "2",
  p: "", q: "", f: "", exact: "", mean: "", conditions: {}, sliders: {},
  in_time: false, capacity: "", initial: "", start: "", end: "1", steps: "",
  data: null, sheet: "", columns: {}, by_sensor: false, sensors: {}, dates: "", noise: "", field: "", length: "", spread: "",
  series: "", view: { time: 1, axis: "z", slice: 0.5, click: null }, layout: {}, jobs: {}, edited: false,
};

export const EXAMPLES = {
  "A heated rod, with sliders": {
    degree: "2", p: "1 + b x", f: "heat", conditions: { left: held("0"), right: flux("g") },
    sliders: { b: slider("1", "0", "5"), heat: slider("2", "-5", "5"), g: slider("-0.5", "-2", "2") },
  },
  "Heat across a gear wheel": {
    domain: "mesh", degree: "2", mesh: { id: "example", name: "gear.msh" }, conditions: { bore: held("1"), teeth: held("0") },
  },
  "A hot pipe in a loose sleeve": {
    shapes: rod("0.02", "0.05", "30"), axisymmetric: true, degree: "2", p: "if(x < 0.03, 45, 1.5)",
    joints: [{ axis: "x", at: "0.03", h: "contact" }], sliders: { contact: slider("500", "10", "2000") },
    conditions: { left: held("800"), right: { kind: "convection", h: "20", value: "300" } },
  },
  "A rod that warms up, with logged data": {
    in_time: true, degree: "2", shapes: rod("0", "1", "50"), p: "k", conditions: { left: held("hot") },
    sliders: { k: slider("1", "0.05", "2", true), hot: slider("50", "0", "100", true) }, data: { id: "example", name: "logged.csv" },
  },
  "Cubic elements, with a variable p": {
    shapes: rod("1", "2", "100"), degree: "3", p: "x", exact: "exp(1 - x) sin(5 pi x)", series: "10 20 40 100 215 460 1000",
    conditions: { left: held("0"), right: flux("") },
  },
  "Quadratic elements, both ends held": {
    shapes: rod("0", "1", "16"), degree: "2", q: "1", f: "x", exact: "x - sinh(x)/sinh(1)", series: "2 4 8 16 32 64 128",
    conditions: { left: held("0"), right: held("0") },
  },
  "A pure Neumann problem": {
    shapes: rod("0", "1", "10"), f: "-12x^2 + 12x - 2", exact: "x^2 (x - 1)^2", mean: "1/30", rule: "lobatto", points: "2",
    series: "10 20 40 80", conditions: { left: flux("0"), right: flux("0") },
  },
};
