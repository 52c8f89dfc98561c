"""Makes every factor be held in pieces, with a tiny cut and tiny tiles, so that small matrices have many of both."""

from dmincos.planners import holding


def force_pieces(monkeypatch, tile=24, bundle=1500):
    whole = holding.in_one_piece
    monkeypatch.setattr(holding, "in_one_piece", lambda *given: whole(*given)._replace(fits=False))
    for name, value in {"_WIDEST_TILE": tile, "_LARGEST_BUNDLE": bundle}.items():
        monkeypatch.setattr(holding, name, value)
