"""Headless Chromium, which fails a test on any console error or any request to elsewhere."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from support.processes import program

_QUIET = ["background-networking", "component-update", "sync", "quic"]

expect.set_options(timeout=60_000)


@asynccontextmanager
async def opened(url, tolerated=()):
    """A page at `url`. `tolerated` are parts of console messages that the test brings about."""
    problems = []

    def note(text):
        if not any(part in text for part in tolerated):
            problems.append(text)

    def requested(request):
        if not request.url.startswith((url.rpartition("/")[0], "data:")):
            note(f"a request to {request.url}")

    path = program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=path, args=[f"--disable-{name}" for name in _QUIET]
        )
        page = await browser.new_page(viewport={"width": 768, "height": 1024})
        page.on("console", lambda m: m.type in ("error", "warning") and note(m.text))
        page.on("pageerror", lambda error: note(str(error)))
        page.on("request", requested)
        await page.goto(url)
        yield page
        assert await page.evaluate("document.documentElement.scrollWidth") <= 768
        await browser.close()
    assert problems == []


async def lines_of(page, title):
    """The y values that the chart with this title draws, by the line's name."""
    plot = page.locator("figure", has=page.get_by_role("heading", name=title)).first.locator(
        ".plot"
    )
    await expect(plot.locator(".trace").first).to_be_attached()
    return await plot.evaluate("plot => Object.fromEntries(plot.data.map(t => [t.name, t.y]))")
