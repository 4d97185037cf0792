# The paper's deblurring table. PGD, HQS and the anchor's ρ are set as in its authors' demos; ADMM and RED are ours.
datasets: [CBSD10]
iterations: 10000
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
methods: [start, anchor, vanilla, equivariant, stabilized, converged, restore, dpir, gspnp, deal, usrnet]
solvers:
  pgd: {name: pgd, gamma: 2.05, sigma: 5/255}
  hqs: {name: hqs, rho: 5, sigma: 5/255}
  admm: {name: admm, rho: 2, sigma: 0.02}
  # CoCo-DRUNet's authors iterate 0.33 D + 0.67 I.
  admm-coco: {name: admm, rho: 2, sigma: 0.02, relaxation: 0.33}
  red: {name: red, gamma: 1.6, lam: 0.125, sigma: 0.04}
denoisers:
  dncnn: {name: dncnn}
  drunet: {name: drunet}
  diffunet: {name: diffunet}
  gsdrunet: {name: gsdrunet}
  coco-drunet: {name: coco-drunet}
  mmo: {name: mmo}
pairs: [[pgd, dncnn], [hqs, drunet], [hqs, diffunet], [hqs, gsdrunet], [admm-coco, coco-drunet], [admm, mmo], [red, drunet]]
anchors:
  v1c: {denoiser: v1c, rho: 5}
