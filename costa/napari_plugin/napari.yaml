name: costa
display_name: costa
categories: [Image Processing, IO]
contributions:
  commands:
    - id: costa.get_reader
      title: Open with costa
      python_name: costa.napari_plugin.reader:get_reader
    - id: costa.panel
      title: Restore with costa
      python_name: costa.napari_plugin.panel:Panel
  readers:
    - command: costa.get_reader
      accepts_directories: true
      filename_patterns: [
        "*.3fr", "*.arw", "*.avif", "*.bmp", "*.cr2", "*.cr3", "*.crw", "*.czi", "*.dcm", "*.dicom", "*.dng", "*.erf",
        "*.fit", "*.fit.gz", "*.fits", "*.fits.gz", "*.fts", "*.fts.gz", "*.fz", "*.gif", "*.heic", "*.heif", "*.hif",
        "*.iiq", "*.ima", "*.jfif", "*.jpe", "*.jpeg", "*.jpg", "*.lif", "*.mrw", "*.nd2", "*.nef", "*.nii",
        "*.nii.gz", "*.npy", "*.nrw", "*.ome.tif", "*.ome.tiff", "*.orf", "*.pef", "*.png", "*.raf", "*.rw2", "*.rwl",
        "*.sr2", "*.srw", "*.tif", "*.tiff", "*.webp", "*.zarr"
      ]
  widgets:
    - command: costa.panel
      display_name: Restore
