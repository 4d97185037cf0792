# Time per iteration: see seconds_per_iteration in cases.csv. Use one device and a fresh --out.
datasets: [set3c]
iterations: 200
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion: {kernels: [kernels/levin_8.npy]}
  sr3: {kernels: ["gaussian:1.6"], scale: 3}
methods: [vanilla, equivariant, stabilized]
solvers:
  pgd: {name: pgd, gamma: 2.05, sigma: 5/255}
  hqs: {name: hqs, rho: 5, sigma: 5/255}
  red: {name: red, gamma: 1.6, lam: 0.125, sigma: 0.04}
denoisers:
  drunet: {name: drunet}
  diffunet: {name: diffunet}
  gsdrunet: {name: gsdrunet}
pairs: [[hqs, drunet], [pgd, diffunet], [red, gsdrunet]]
anchors:
  v1c: {denoiser: v1c, rho: 5}
  anchor: {denoiser: anchor}
