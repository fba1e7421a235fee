def judged(fit, light):
    from dataclasses import replace

    import torch

    LAST.append(light)
    return replace(fit, confidence=torch.ones_like(fit.objective))


LAST = []
