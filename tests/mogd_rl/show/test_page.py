"""``front.html``, in a real browser."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from mogd_rl._show.page import write_page

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
NAMES = ["</script><img src=x onerror=alert(1)>", "<b>a</b> &amp; %{x}", "c", "d"]
RETURNS = [[1, 30, 5, 5], [2, 20, 7, 4], [3, 10, 6, 3], [1.5, 15, 4, 2]]

pytestmark = pytest.mark.skipif(BROWSER is None, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE)


@pytest.mark.parametrize("n", [2, 4], ids=["scatter", "parallel"])
def test_ranges_filter_the_points_and_a_click_shows_one(browser, tmp_path, n):
    points = [
        {"mean_return": x[:n], "mean_discounted_return": [0.5] * n, "preference": [1 / n] * n}
        | {"dominated": k == 3, "command": f"mogd-rl eval '<i>{k}'"}
        for k, x in enumerate(RETURNS)
    ]
    write_page(tmp_path / "front.html", NAMES[0], NAMES[:n], points)
    page, requests, faults = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.goto((tmp_path / "front.html").as_uri())
    labels = page.locator("#plot text").all_text_contents()
    assert all(any(label.startswith(name) for label in labels) for name in NAMES[:n])
    assert page.locator("img, b").count() == 0

    page.get_by_role("spinbutton", name=f"{NAMES[0]} at least").fill("1.2")
    page.get_by_role("spinbutton", name=f"{NAMES[1]} at least").fill("12")
    expect(page.locator("#count")).to_have_text("2 of 4 points in range")
    page.get_by_label("dominated points").uncheck()
    expect(page.locator("#list tbody tr")).to_have_count(1)

    marks = page.locator("#plot .trace").last.locator(".point")
    expect(marks).to_have_count(1 if n == 2 else n)
    marks.first.click(force=True)
    expect(page.locator("#command")).to_have_text("mogd-rl eval '<i>1'")
    expect(page.locator("#details td:nth-child(2)")).to_have_text(list(map(str, RETURNS[1][:n])))
    assert (requests, faults) == ([page.url], [])
