const held = (value) => ({ kind: "dirichlet", value });
const flux = (value) => ({ kind: "neumann", value });

export const BLANK = {
  domain: "interval", ends: "0 1", cells: "100", degree: "1", p: "", q: "", f: "", exact: "", mean: "", quadrature: "",
  series: "", columns: "", sheet: "", noise: "", field: "", prior: "", mesh: null, data: null, conditions: {}, sliders: {},
};

export const EXAMPLES = {
  "A heated rod, with sliders": {
    degree: "2", p: "1 + b x", f: "heat", conditions: { left: held("0"), right: flux("g") },
    sliders: { b: { value: "1", min: "0", max: "5" }, heat: { value: "2", min: "-5", max: "5" }, g: { value: "-0.5", min: "-2", max: "2" } },
  },
  "Cubic elements, with a variable p": {
    ends: "1 2", degree: "3", p: "x", exact: "exp(1 - x) sin(5 pi x)", series: "10 20 40 100 215 460 1000",
    conditions: { left: held("0"), right: flux("") },
  },
  "Heat across a gear wheel": {
    domain: "mesh", degree: "2", mesh: { id: "example", name: "gear.msh" }, conditions: { bore: held("1"), teeth: held("0") },
  },
  "Quadratic elements, both ends held": {
    cells: "16", degree: "2", q: "1", f: "x", exact: "x - sinh(x)/sinh(1)", series: "2 4 8 16 32 64 128",
    conditions: { left: held("0"), right: held("0") },
  },
  "A pure Neumann problem": {
    cells: "10", f: "-12x^2 + 12x - 2", exact: "x^2 (x - 1)^2", mean: "1/30", quadrature: "lobatto 2", series: "10 20 40 80",
    conditions: { left: flux("0"), right: flux("0") },
  },
};
