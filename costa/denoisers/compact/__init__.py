"""Our small deep denoiser."""
