package alert

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"
)

const secret = "/services/T0/s3cret"

func startSender(receiver *httptest.Server) (*Sender, *bytes.Buffer) {
	var log bytes.Buffer
	s := NewSender(receiver.URL+secret, slog.New(slog.NewTextHandler(&log, nil)))
	s.firstDelay = time.Microsecond
	return s, &log
}

func awaitCounts(t *testing.T, s *Sender, want Counts) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); s.Counts() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("got %+v, want %+v", s.Counts(), want)
		}
	}
}

func TestEventsKeepTheirOrderAndAreRetriedWithinBounds(t *testing.T) {
	answers := map[string][]int{"late": {503, 429, 200}, "refused": {404}, "moved": {302}, "never": slices.Repeat([]int{500}, attempts), "fine": {204}}
	var got, want []string
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var m message
		_ = json.NewDecoder(r.Body).Decode(&m)
		got = append(got, m.ID)
		w.Header().Set("Location", "/elsewhere")
		http.Error(w, r.URL.Path, answers[m.ID][0])
		answers[m.ID] = answers[m.ID][1:]
	}))
	defer receiver.Close()
	order := []string{"late", "refused", "moved", "never", "fine"}
	for _, id := range order {
		want = append(want, slices.Repeat([]string{id}, len(answers[id]))...)
	}
	s, log := startSender(receiver)
	for _, id := range order {
		s.Send(Event{ID: id, Title: id})
	}
	awaitCounts(t, s, Counts{Delivered: 2, Lost: 3})
	receiver.Close()
	s.Send(Event{ID: "closed"})
	awaitCounts(t, s, Counts{Delivered: 2, Lost: 4})
	s.Close()
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	text := log.String()
	if strings.Contains(text, "s3cret") || strings.Contains(text, "127.0.0.1") || !strings.Contains(text, "404 Not Found") || !strings.Contains(text, "connection refused") {
		t.Error(text)
	}
}

func TestASilentReceiverBlocksNeitherSendNorClose(t *testing.T) {
	arrived, release := make(chan struct{}, 1), make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		arrived <- struct{}{}
		<-release
	}))
	defer receiver.Close()
	defer close(release)
	s, _ := startSender(receiver)
	s.Send(Event{})
	<-arrived
	for range queueLength + 5 {
		s.Send(Event{})
	}
	if got := s.Counts(); got != (Counts{Lost: 5}) {
		t.Errorf("got %+v", got)
	}
	s.Close()
	if got := s.Counts(); got != (Counts{Lost: queueLength + 6}) {
		t.Errorf("after Close: %+v", got)
	}
}

func TestTextCanNeitherMentionNorLink(t *testing.T) {
	active := []string{"<!channel>", "<@U1>", "@here", "#general", "https://a.example", "www.a.example", "[a](b)", "\u202e", "\x1b"}
	parts := rapid.SampledFrom(append([]string{strings.Repeat("&", 700), " ", "\n", "表"}, active...))
	rapid.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOfN(parts, 1, 5).Draw(t, "parts"), " ")
		var m message
		if err := json.Unmarshal(messageOf(Event{Title: "t", Database: text, Query: text, Details: []string{"", text}}), &m); err != nil || len(m.Blocks) != 3 {
			t.Fatalf("%v: %+v", err, m)
		}
		for _, part := range append(active, "<", ">") {
			if strings.Contains(fmt.Sprint(m), part) {
				t.Fatalf("%q got through: %+v", part, m)
			}
		}
		for _, b := range m.Blocks {
			if length := utf8.RuneCountInString(b.Text.Text); length == 0 || length > 3000 {
				t.Fatalf("a block has %d characters", length)
			}
		}
	})
}

func TestABadWebhookIsNotRepeated(t *testing.T) {
	for _, text := range []string{"hooks.example" + secret, "ftp://h" + secret, "https://[" + secret, "https://" + secret} {
		if err := CheckWebhook(text); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s: %v", text, err)
		}
	}
}
