"""The packaged, downloaded and simulated panels."""

import functools
import hashlib
import http.server
import threading

import numpy as np
import pytest
from support import data

import did
from did.datasets import cache


def test_castle_turns_on_in_the_year_of_the_law():
    castle = did.datasets.castle()
    adoption = castle.query("post == 1").groupby("state").year.min()
    assert adoption[["Florida", "Alabama", "Texas", "Ohio", "Montana"]].tolist() == [
        *range(2005, 2010)
    ]
    assert did.fit("l_homicide ~ post | sid + year", castle).att.estimate == pytest.approx(
        0.110383, abs=5e-7
    )


def test_organ_donations_is_a_classical_design():
    frame = did.datasets.organ_donations()
    result = did.fit("rate ~ active_choice | state + quarter", frame)
    rates = frame.pivot(index="state", columns="quarter", values="rate")
    change = rates["2011Q3"] - rates["2011Q2"]
    assert result.params[0] == pytest.approx(
        change["California"] - change.drop("California").mean()
    )
    assert "classical" in str(result) and "quarters since adoption" in str(result)


def test_union_membership_turns_off():
    with pytest.raises(did.DidError, match="union returns to 0"):
        did.att_gt("lwage ~ union | nr + year", did.datasets.union_wages())


def test_simulated_effects_are_recovered_without_noise():
    frame = did.simulate(300, noise=0, heterogeneity=1, confounding=1, effect=lambda g, e: g - e)
    truth = frame.query("treat == 1").groupby(["first_treat", "time"]).effect.mean()
    result = did.fit("y ~ treat + x | unit + time", frame)
    np.testing.assert_allclose(result.aggregate("cell", (0, None)).params, truth)
    assert (did.simulate(design="on/off").groupby("unit").treat.diff() == -1).any()
    with pytest.raises(did.DidError, match="shares"):
        did.simulate(cohorts={2: 0.7, 3: 0.7})


@pytest.mark.parametrize(
    ("name", "rows"),
    [("mpdta", 2500), ("min_wage", 15988), ("wolfers", 1683), ("gentzkow", 16872),
     ("pierce_schott", 103), ("favara_imbs", 12538), ("prop99", 1209)],
)  # fmt: skip
def test_downloaded_files_are_read_whole(name, rows):
    assert len(data(name)) == rows


def test_pierce_schott_as_a_panel():
    wide, long = data("pierce_schott"), did.datasets.pierce_schott(long=True)
    np.testing.assert_allclose(
        long.query("year == 1998").lemp, wide.sort_values("indusid").lemp1998, 1e-6
    )


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve a stand-in for prop99 on loopback, with an empty folder to keep it in."""
    content = b"State;Year\nUtah;1970\n"
    (tmp_path / "served.csv").write_bytes(content)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as local:
        threading.Thread(target=local.serve_forever, args=[0.01], daemon=True).start()
        source = {"file": "kept.csv", "sha256": hashlib.sha256(content).hexdigest()}
        source["url"] = f"http://127.0.0.1:{local.server_port}/served.csv"
        monkeypatch.setattr(cache, "sources", lambda: {"prop99": source})
        monkeypatch.setenv("DID_DATA_HOME", str(tmp_path / "home"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield source
        local.shutdown()


def test_a_download_is_cached_and_checked(server, tmp_path):
    assert did.datasets.prop99().State.tolist() == ["Utah"]
    (tmp_path / "served.csv").unlink()
    assert did.datasets.prop99().Year.tolist() == [1970]
    (tmp_path / "home" / "kept.csv").write_text("State;Year\nUtah;1971\n")
    with pytest.raises(did.DidError, match="checksum differs"):
        did.datasets.prop99()


@pytest.mark.parametrize("fault", ["gone", "changed"])
def test_a_failed_download_gives_the_address_and_the_folder(server, tmp_path, fault):
    served = tmp_path / "served.csv"
    if fault == "gone":
        served.unlink()
    else:
        served.write_text("other")
    with pytest.raises(did.DidError, match="DID_DATA_HOME") as error:
        did.datasets.prop99()
    assert server["url"] in str(error.value) and str(tmp_path / "home") in str(error.value)
    assert ("checksum differs" in str(error.value)) == (fault == "changed")
    assert not list((tmp_path / "home").glob("*"))
