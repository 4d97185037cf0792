# V1C's fixed point on the paper's whole protocol. Runs on a CPU.
# "paper" has σ = noise and ρ = 7. "tuned" has the settings that `python -m benchmarks tune_v1c` finds on BSD32.
datasets: [CBSD10]
problems:
  gaussian:
    kernels: ["gaussian:1.6"]
    anchor_settings: {tuned: {sigma: 0.025, rho: 9.3}}
  motion:
    kernels: [kernels/levin_1.npy, kernels/levin_2.npy, kernels/levin_3.npy, kernels/levin_4.npy, kernels/levin_5.npy, kernels/levin_6.npy, kernels/levin_7.npy, kernels/levin_8.npy]
    anchor_settings: {tuned: {sigma: 0.032, rho: 9.7}}
  sr2:
    scale: 2
    kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]
    anchor_settings: {tuned: {sigma: 0.049, rho: 36}}
  sr3:
    scale: 3
    kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]
    anchor_settings: {tuned: {sigma: 0.046, rho: 33}}
  sr4:
    scale: 4
    kernels: ["gaussian:0.7", "gaussian:1.2", "gaussian:1.6", "gaussian:2.0"]
    anchor_settings: {tuned: {sigma: 0.1, rho: 120}}
methods: [anchor]
anchors:
  paper: {denoiser: v1c}
  tuned: {denoiser: v1c}
