//go:build full

package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// browser is headless Chromium with one tab.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T, extra ...chromedp.ExecAllocatorOption) browser {
	t.Helper()
	program, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatalf("run .ci/install: %v", err)
	}
	opts := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(program), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, stopClock := context.WithTimeout(context.Background(), 3*time.Minute)
	ctx, stopProgram := chromedp.NewExecAllocator(ctx, append(opts, extra...)...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() {
		closeTab()
		stopProgram()
		stopClock()
	})
	return browser{t, ctx}
}

func perform[T any](b browser, action chromedp.Action[T]) T {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, action)
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

// faults lists what is wrong with a page. The script that it adds must not run.
const faults = `(() => {
	const probe = document.createElement("script");
	probe.textContent = "window.injected = true";
	document.body.append(probe);
	const page = document.documentElement;
	return [
		window.injected && "inline scripts run",
		document.querySelector("img") && "a name became markup",
		getComputedStyle(document.body).margin !== "0px" && "the style is missing",
		document.querySelector("button.copy[hidden]") && "the script is missing",
		page.scrollWidth > page.clientWidth && "it scrolls sideways",
		performance.getEntriesByType("resource").some(r => !r.name.startsWith(location.origin)) && "it loads from elsewhere",
		!document.body.innerText.includes("onerror=alert(1)") && "the table's name is missing",
	].filter(Boolean).join("; ");
})()`

const isDark = `Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]) < 64`

// mostStops is more than Tab takes through a full page of findings.
const mostStops = 200

func (b browser) pressOn(selector string) {
	b.t.Helper()
	b.tabTo(selector)
	perform(b, chromedp.KeyEvent(kb.Enter))
}

// tabTo moves the focus with Tab until it is on a match of the selector.
func (b browser) tabTo(selector string) {
	b.t.Helper()
	for range mostStops {
		perform(b, chromedp.KeyEvent(kb.Tab))
		if perform(b, chromedp.Evaluate[bool](`document.activeElement.matches('`+selector+`')`)) {
			return
		}
	}
	b.t.Fatalf("Tab does not reach %s", selector)
}

func (b browser) awaitText(selector, want string) {
	b.t.Helper()
	eventually(b.t, want+" in "+selector, func() bool {
		// This fails while a page loads.
		got, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](`document.readyState === "complete" ? document.querySelector('`+selector+`').textContent : ""`))
		return strings.Contains(got, want)
	})
}

func TestWebReportInABrowser(t *testing.T) {
	s := startHostile(t)
	site, file := "http://"+s.http, filepath.Join(t.TempDir(), "report.html")
	if err := os.WriteFile(file, []byte(s.ask("report", "--format", "html")), 0o600); err != nil {
		t.Fatal(err)
	}
	b := startBrowser(t)
	for _, width := range []int64{360, 1200} {
		perform(b, chromedp.EmulateViewport(width, 800))
		for _, page := range []string{site, site + "/findings/" + s.report().Findings[0].ID, site + "/queries", site + "/columns", site + s.columnPath(hostileName), "file://" + file} {
			perform(b, chromedp.Navigate(page))
			if got := perform(b, chromedp.Evaluate[string](faults)); got != "" || perform(b, chromedp.Evaluate[bool](isDark)) {
				t.Errorf("%s at %d pixels: dark, or: %s", page, width, got)
			}
		}
	}

	const shown = `[...document.querySelectorAll(".queries tbody tr:not([hidden])")].map(row => row.cells[2].textContent).join()`
	perform(b, chromedp.Navigate(site+"/queries"))
	for _, want := range []string{"20,1", "1,20"} {
		perform(b, chromedp.Evaluate[bool](`!document.querySelector("th:nth-child(3) button").click()`))
		if got := perform(b, chromedp.Evaluate[string](shown)); got != want {
			t.Errorf("sorted by calls: %s, want %s", got, want)
		}
	}
	b.pressOn("input[type=search]")
	perform(b, chromedp.KeyEvent("KIND count"))
	if got := perform(b, chromedp.Evaluate[string](shown)); got != "1" {
		t.Errorf("the search leaves the queries with these calls: %s", got)
	}
	b.awaitText(".sql-keyword", "SELECT")

	perform(b, chromedp.Navigate(site))
	b.pressOn("[data-run=verify]")
	b.awaitText(".advice .badge.good", "verified")
	b.pressOn(".findings a")
	b.awaitText("h1", "Stale statistics")
	perform(b, chromedp.Evaluate[bool](`!!(navigator.clipboard.writeText = async text => { document.title = text })`))
	b.pressOn("button.copy")
	b.awaitText("title", `ANALYZE public.U&"</code>`)
	b.pressOn("form button")
	b.awaitText(".badge", "muted")

	night := startBrowser(t, chromedp.Flag("blink-settings", "preferredColorScheme=0"))
	perform(night, chromedp.Navigate(site))
	if !perform(night, chromedp.Evaluate[bool](isDark)) {
		t.Error("the dark scheme is light")
	}
}
