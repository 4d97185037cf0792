# How the anchor's training stage bears on stabilization. First: costa fit --config configs/stages.yaml
datasets: [set3c]
iterations: 1000
problems:
  motion: {kernels: [kernels/levin_8.npy]}
methods: [anchor, vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 2.05, sigma: 5/255}
denoisers:
  dncnn: {name: dncnn}
anchors:
  step-100: {denoiser: runs/stages/step-100.ckpt}
  step-200: {denoiser: runs/stages/step-200.ckpt}
  step-300: {denoiser: runs/stages/step-300.ckpt}
  step-1000: {denoiser: runs/stages/step-1000.ckpt}
