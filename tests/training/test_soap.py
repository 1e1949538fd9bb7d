import pytest
import torch

from mlgrad.errors import InputError
from mlgrad.training.soap import Soap


def test_it_descends_a_slanted_narrow_valley_where_adam_crawls():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(12, 12, generator=generator))[0]
    slopes = torch.logspace(0, -1.5, 12)[:, None] * turn

    def distance_left(kind):
        place = torch.ones(12)
        optimizer = kind([place], lr=0.03)
        for update in range(600):  # least absolute deviations on noisy samples, with a falling rate
            optimizer.param_groups[0]["lr"] = 0.03 * (1 - update / 600)
            samples = torch.randn(48, 12, generator=generator) @ slopes
            place.grad = (samples @ place + 0.1 * torch.randn(48, generator=generator)).sign() @ samples / 48
            optimizer.step()
        return place.norm()

    assert distance_left(Soap) < 0.3 * distance_left(torch.optim.Adam)


def test_a_large_network_is_refused():
    with pytest.raises(InputError, match="optimizer=adam"):
        Soap([torch.zeros(5000)], lr=0.1)
