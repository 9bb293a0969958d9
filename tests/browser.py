"""Starting the system's Chromium, headless and with none of its own traffic."""

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-first-run",
    "--no-proxy-server",
]


def launch(playwright, path):
    """Works with either of Playwright's interfaces; await it for the asynchronous one."""
    return playwright.chromium.launch(executable_path=path, args=FLAGS)
