"""`restore` sees only y. Its rivals, p and the vanilla peak, are picked with the clean image."""

import costa
from benchmarks.measuring import Rows, third_party, validation_crops
from costa.images.metrics import psnr
from costa.simulation.problem import Problem
from costa.solvers.operators import Solver
from costa.stabilizer.loop import iterate

BLACK_BOXES = {
    "PGD 1.9, DnCNN, motion": (Solver("pgd", gamma=1.9), "dncnn", "dncnn_sigma2_color", "motion"),
    "HQS 4, DnCNN, motion": (Solver("hqs", rho=4), "dncnn", "dncnn_sigma2_color", "motion"),
    "HQS 4, blind DnCNN, motion": (Solver("hqs", rho=4), "dncnn", "dncnn_blind_color", "motion"),
    "HQS 8, DnCNN, Gaussian": (Solver("hqs", rho=8), "dncnn", "dncnn_sigma2_color", "gaussian"),
    "HQS 8, FFDNet, motion": (Solver("hqs", rho=8, sigma=0.04), "ffdnet", "ffdnet_color", "motion"),
}


def measure(images: int = 4, size: int = 64) -> Rows:
    for title, (solver, name, file, blur) in BLACK_BOXES.items():
        denoiser, margins, shares = third_party(name, file), [], []
        for index, clean in enumerate(validation_crops(images, size)):
            m = Problem(f"motion:{index}" if blur == "motion" else "gaussian:1.6").measure(clean, index)
            operator = solver.operator(denoiser, m.data, m.noise)
            p = costa.Anchor(costa.load_denoiser("anchor"), m.physics, m.y, noise=m.noise).fixed_point()
            peak = iterate(operator, m.x0, 60, p=p, reference=clean).psnr.max().item()
            result = costa.restore(m.y, m.physics, m.noise, operator=operator)
            margins.append(psnr(result.x, clean).item() - max(peak, psnr(p, clean).item()))
            shares.append(result.black_box_share.item())
        yield f"{title}: mean dB over the better rival", sum(margins) / images, f"share {sum(shares) / images:.0%}"
        yield f"{title}: worst image", min(margins), "≥ −0.1"
