# How the anchor's training stage bears on stabilization. First: costa fit --config configs/stages.yaml
datasets: [set3c]
crop: 48
iterations: 150
problems:
  motion: {kernels: [kernels/levin_8.npy]}
methods: [anchor, vanilla, stabilized]
solvers:
  pgd: {name: pgd, gamma: 1.9}
denoisers:
  dncnn: {name: dncnn}
anchors:
  step-100: {denoiser: runs/stages/step-100.ckpt}
  step-200: {denoiser: runs/stages/step-200.ckpt}
  step-300: {denoiser: runs/stages/step-300.ckpt}
  step-1000: {denoiser: runs/stages/step-1000.ckpt}
