import pytest


@pytest.fixture(autouse=True)
def no_figures(monkeypatch, request):
    """Drawing takes longer than these trainings do."""
    if "figure" not in request.node.name:
        monkeypatch.setattr("mlgrad.training.fit.draw_figures", lambda *arguments: {})
