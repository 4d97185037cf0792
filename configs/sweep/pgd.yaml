# The paper's stability regions, for PGD with DRUNet.
dataset: set3c
iterations: 1000
anchor: {denoiser: v1c}
problem: {kernel: kernels/levin_8.npy}
solver: {name: pgd}
denoiser: {name: drunet}
horizontal: {parameter: gamma, points: [0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2.05]}
vertical: {parameter: sigma, points: [0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08]}
