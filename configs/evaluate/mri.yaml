# Single-coil MRI with RED-GD. Photographs stand in: name your own folder of slices under datasets.
datasets: [set3c]
crop: null
colours: 1
iterations: 1000
problems:
  mri4: {acceleration: 4, noise: 0.002}
solvers:
  red: {name: red, gamma: 1.0, lam: 0.5, sigma: 0.02}
methods: [start, anchor, vanilla, stabilized, restore, wcrr, deal]
denoisers:
  drunet: {name: drunet}
