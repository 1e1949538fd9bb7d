import torch

from mlgrad.training.soap import Soap, soap_or_adam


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


def test_a_large_network_gets_adam_and_a_warning(caplog):
    assert isinstance(soap_or_adam([torch.zeros(4096)], lr=0.1), Soap) and not caplog.text
    assert isinstance(soap_or_adam([torch.zeros(5000)], lr=0.1), torch.optim.Adam) and "with Adam" in caplog.text
