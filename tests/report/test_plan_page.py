import numpy as np
from support import shared, small_study

from powerbandit import plan, save


def test_the_heartsteps_report_in_a_browser(tmp_path, page):
    result = plan(shared("studies/heartsteps.toml"), trials=100)
    np.testing.assert_allclose(result.protocol.model.coefficients[0], [0.50743687, -0.01848427], rtol=1e-6)
    save(result, tmp_path)
    assert str(shared("reference").parent) not in (tmp_path / "protocol.json").read_text()
    page.goto((tmp_path / "report.html").as_uri())
    assert "they are uncertain" in page.inner_text("main")


def test_the_report_opens_offline_and_text_stays_text(tmp_path, page):
    name = "<img src=x onerror=alert(1)> $a_$"
    result = plan(small_study(policy={"name": "pooled_thompson"}, scenario={name: {"effect_scale": 0.5}}), trials=200)
    save(result, tmp_path)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert f"between {result.pi_min:g} and {result.pi_max:g}" in page.inner_text(".answer")
    assert name in page.inner_text("main")
    assert "not on the published proofs" in page.inner_text("#methods")
