# The denoising table at three levels, for the denoisers that are quick on a CPU.
datasets: [CBSD68]
crop: null
problems:
  sigma5: {noise: 5/255}
  sigma15: {noise: 15/255}
  sigma25: {noise: 25/255}
methods: [denoise]
denoisers:
  tv: {name: tv}
  dsg-nlm: {name: dsg-nlm}
  v1c: {name: v1c}
  compact: {name: compact}
