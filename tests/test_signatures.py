"""A newcomer can learn every option from `help`, and can extend the library by public names."""

import inspect
import re

import pytest
import releases
import torch
from scenes import blurred, close, lopsided, picture, psnr

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.nonblind import METHODS

CLASSES = {
    name: cls
    for name, cls in releases.public_names().items()
    if inspect.isclass(cls) and getattr(cls.__init__, "__module__", "").startswith("torchdeblur")
}


@pytest.mark.parametrize("name", list(CLASSES))
def test_a_constructor_shows_and_explains_every_option(name):
    parameters = inspect.signature(CLASSES[name]).parameters.values()
    assert not [p for p in parameters if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    text = CLASSES[name].__doc__
    assert not [p.name for p in parameters if not re.search(rf"`{p.name}`|  {p.name}: ", text)]


@pytest.mark.parametrize("cls", [*METHODS.values(), *ESTIMATORS.values()])
def test_shared_options_reach_the_module(cls):
    given = {"iterations": 7, "tolerance": 0.25, "data_range": 3.0}
    if issubclass(cls, td.Deconvolution):
        given |= {"boundary": "zeros", "checkpoint": True, "memory": 1e6}
    else:
        given |= {"kernel_size": (3, 5), "differentiated": 1}
    needed = {"pattern": torch.ones(4, 4), "known": torch.ones(4, 4)} if cls is td.Symbology else {}
    module = cls(**given, **needed)
    assert {name: getattr(module, name) for name in given} == given
    shown = inspect.signature(cls).parameters["iterations"].default
    assert cls(iterations=None, **needed).iterations == (shown or cls(**needed).iterations)


class Landweber(td.Deconvolution):
    default_iterations = 20

    def restore(self, problem):
        def step(state, _):
            error = problem.masked(problem.observed - problem.blur(state[0]))
            return (state[0] + problem.blur.adjoint(error),)

        (image,), report = td.iterate(step, (problem.blur.start(problem.observed),), problem.loop)
        return image, report


class Spreading(td.CoarseToFine):
    def refine(self, level, kernel, scene):
        (kernel,), report = td.iterate(lambda s, _: (torch.ones_like(s[0]),), (kernel,), scene.loop)
        return td.Fit(kernel, report)


def test_the_base_classes_serve_a_users_methods():
    image = blurred(picture(), lopsided())
    assert (
        psnr(td.deconvolve(image, lopsided(), Landweber()), picture()) > psnr(image, picture()) + 3
    )
    close(td.estimate_kernel(image[0], 7, Spreading()), torch.full((7, 7), 1 / 49))
    with pytest.raises(TypeError, match=r"no option 'steps'.*iterations"):
        Landweber(steps=3)
