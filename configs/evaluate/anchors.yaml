# S, R and D, alone and as anchors. Needs `make variants BUDGET=full` first.
datasets: [set3c, CBSD10]
iterations: 10000
problems:
  gaussian: {kernels: ["gaussian:1.6"]}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
  sr2: {scale: 2, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr3: {scale: 3, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
  sr4: {scale: 4, kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]}
methods: [start, anchor, vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 2.05, sigma: 5/255}
denoisers:
  drunet: {name: drunet}
anchors:
  v1c-S: {denoiser: runs/variants-full/v1c/last.ckpt, kind: S}
  v1c-R: {denoiser: runs/variants-full/v1c/last.ckpt, kind: R}
  v1c-D: {denoiser: runs/variants-full/v1c/last.ckpt, kind: D}
  v2a-S: {denoiser: runs/variants-full/v2a/last.ckpt, kind: S}
  v2a-R: {denoiser: runs/variants-full/v2a/last.ckpt, kind: R}
  v2a-D: {denoiser: runs/variants-full/v2a/last.ckpt, kind: D}
  v3c-S: {denoiser: runs/variants-full/v3c/last.ckpt, kind: S}
  v3c-R: {denoiser: runs/variants-full/v3c/last.ckpt, kind: R}
  v3c-D: {denoiser: runs/variants-full/v3c/last.ckpt, kind: D}
