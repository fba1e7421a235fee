"""What users may have stored. Run with a release installed, this records it in a folder.

python tests/releases.py tests/released/COMMIT
"""

import inspect
import sys
from pathlib import Path

import torch

import torchdeblur as td
from torchdeblur import operators, terms

SUBMODULES = "datasets", "files", "metrics", "operators", "terms", "transforms"
KERNEL_FORMATS = "mat", "npy", "png", "tif", "txt"
SIZE = 24, 28


def modules():
    """One of each public module, with tensors among the settings and every kind of term."""
    few, blind = {"iterations": 3}, {"iterations": 2, "kernel_size": 5}
    pattern = {"pattern": torch.rand(SIZE), "known": torch.rand(SIZE) > 0.5}
    gradients = terms.GaussianMixture(torch.tensor([0.7, 0.3]), torch.tensor([1e-4, 1e-2]))
    patches = terms.GaussianMixture.fit(0.1 * torch.randn(200, 4), 2, 2)
    return {
        "auto": td.Auto(weight=td.Learnable(2e-3), noise=torch.tensor(0.01), **few),
        "tv": td.TV(weight=td.Learnable(1e-3, iterations=3), penalty=terms.Logarithmic(0.1), **few),
        "tv-l1": td.TVL1(weight=torch.tensor([0.05]), boundary="reflect", **few),
        "wiener": td.Wiener(weight=torch.nn.Parameter(torch.tensor(0.02)), regulariser="flat"),
        "rl": td.RL(accelerate=True, background=torch.full(SIZE, 0.02), **few),
        "rrrl": td.RRRL(weight=0.01, penalty=terms.PeronaMalik(td.Learnable(0.1)), **few),
        "variational": td.Variational(weight=0.01, bounds=(0, 1), penalty=terms.Tikhonov(), **few),
        "mem": td.MEM(fidelity=300.0, prior=terms.Uniform(torch.tensor(-0.1), 1.1), **pattern),
        "mem-sampled": td.MEM(fidelity=1.0, prior=terms.Sampled(torch.rand(3, 1, *SIZE)), **few),
        **{
            f"mem-{prior}": td.MEM(fidelity=30.0, prior=prior, **few)
            for prior in ("exponential", "poisson", "bernoulli", "gaussian")
        },
        "epll": td.EPLL(noise=0.01, prior=patches, **few),
        "plug-and-play": td.PlugAndPlay(torch.nn.Conv2d(1, 1, 3, padding=1), **few),
        "auto-estimator": td.AutoEstimator(noise=0.01, **blind),
        "logtv-mm": td.LogTVMM(weight=td.Learnable(2e-4), **blind),
        "logtv-pd": td.LogTVPD(weight=1e-4, **blind),
        "mapk": td.MAPk(prior=gradients, noise=0.01, **blind),
        "fergus": td.Fergus(noise=0.01, **blind),
        "spectral": td.Spectral(variant="robust", image_steps=15, **blind),
        "symbology": td.Symbology(noise=0.01, **pattern, **blind),
        "blur": operators.Blur(torch.rand(3, 4), SIZE, "reflect"),
        "space-variant": operators.SpaceVariantBlur(torch.rand(2, 2, 3, 3), SIZE, "replicate"),
        "gradient": operators.Gradient(periodic=True),
        "deblur": td.transforms.Deblur(method=td.RL(**few), kernel=torch.rand(3, 3)),
        "damped-rl": td.RL(damping=1.0, **few),
        "random-camera": td.transforms.RandomCamera(),
        "random-blur": td.transforms.RandomBlur(5),
    }


@torch.no_grad()
def run(module, image, kernel):
    torch.manual_seed(0)
    needs_kernel = "kernel" in inspect.signature(module.forward).parameters
    return module(image, kernel) if needs_kernel else module(image)


def public_names():
    names = {name: getattr(td, name) for name in td.__all__}
    for submodule in SUBMODULES:
        module = getattr(td, submodule)
        names |= {f"{submodule}.{name}": getattr(module, name) for name in module.__all__}
    return names


def record(folder):
    folder.mkdir(parents=True)
    torch.manual_seed(0)
    kernel, stored = operators.shake_kernel(5), modules()
    sharp = 0.1 + 0.8 * torch.rand(1, 1, 6, 7).repeat_interleave(4, 2).repeat_interleave(4, 3)
    image = operators.Blur(kernel, SIZE, "replicate")(sharp) + 0.005 * torch.randn(SIZE)
    returned = td.deblur(image), td.RL().solve(image, kernel), td.MAPk().solve(image, 5)
    torch.save({"modules": stored, "returned": returned}, folder / "pickles.pt")
    tensors = {
        "image": image,
        "kernel": kernel,
        "states": {name: module.state_dict() for name, module in stored.items()},
        "results": {name: run(module, image, kernel) for name, module in stored.items()},
    }
    torch.save(tensors, folder / "tensors.pt")
    for suffix in KERNEL_FORMATS:
        td.files.write_kernel(folder / f"kernel.{suffix}", kernel)
    td.files.write_field(folder / "field.npz", kernel.expand(2, 3, -1, -1), SIZE)
    stored["epll"].prior.save(folder / "mixture.npz")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
