"""What a reader sees of a page before any click."""

_VISIBLE_TEXT = """() => {
    const textOf = image => {
        const bytes = Uint8Array.from(atob(image.src.split(',')[1]), char => char.charCodeAt(0));
        const svg = new DOMParser().parseFromString(new TextDecoder().decode(bytes), 'image/svg+xml');
        return [...svg.querySelectorAll('text')].map(text => text.textContent);
    };
    const images = [...document.images].filter(image => image.checkVisibility());
    return [document.body.innerText, ...images.flatMap(textOf)].join(' ');
}"""


def visible_words(page):
    """Numbers count as words, and so does the text in tables and figures."""
    return page.evaluate(_VISIBLE_TEXT).split()


def is_on_first_screen(page, selector):
    box = page.locator(selector).first.bounding_box()
    return box is not None and box["y"] + box["height"] <= page.viewport_size["height"]
