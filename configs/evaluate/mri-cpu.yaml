# Single-coil MRI with RED-GD and the shipped denoiser. A photograph stands in: name a folder of slices under datasets.
datasets: [set3c]
limit: 1
crop: 256
colours: 1
iterations: 1000
problems:
  mri4: {acceleration: 4, noise: 0.002}
solvers:
  red: {name: red, gamma: 1.0, lam: 0.5, sigma: 0.02}
methods: [start, anchor, stabilized, restore]
denoisers:
  compact: {name: compact}
