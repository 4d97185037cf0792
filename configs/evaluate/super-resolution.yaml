# The paper's super-resolution table. HQS and the anchor's ρ are set as in its authors' ×4 demo; RED is ours.
datasets: [CBSD10]
iterations: 10000
problems:
  sr2: {scale: 2, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr3: {scale: 3, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr4: {scale: 4, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
methods: [start, anchor, vanilla, equivariant, stabilized, converged, restore, dpir, gspnp, deal, usrnet]
solvers:
  hqs: {name: hqs, rho: 5, sigma: 8/255}
  # SPC-DRUNet's authors iterate 0.2 D + 0.8 I, with these exponents.
  ihqs: {name: ihqs, rho: 5, sigma: 8/255, relaxation: 0.2, exponents: [0.05, 0.05]}
  red: {name: red, gamma: 3.2, lam: 0.125, sigma: 0.04}
denoisers:
  drunet: {name: drunet}
  gsdrunet: {name: gsdrunet}
  spc-drunet: {name: spc-drunet}
pairs: [[hqs, drunet], [hqs, gsdrunet], [ihqs, spc-drunet], [red, gsdrunet]]
anchors:
  v1c: {denoiser: v1c, rho: 5}
