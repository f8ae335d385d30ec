package engine

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spliced/spliced/internal/testkit"
)

// holdForRush stops a loop until release is called. A rush follows, so what arrives meanwhile meets in one round.
func holdForRush(l *loop) (release func()) {
	held, released := make(chan struct{}), make(chan struct{})
	l.post(func() {
		close(held)
		<-released
		l.now = clock()
		l.heardAt = l.now
		l.rush()
	})
	<-held
	return sync.OnceFunc(func() { close(released) })
}

func TestLoopsCanRush(t *testing.T) {
	target, err := os.Readlink(fmt.Sprint("/proc/self/fd/", newRig(t, Options{}).loops[0].epollFD))
	if target != "anon_inode:[eventpoll]" {
		t.Fatalf("gnet's epoll descriptor was not found: %q, %v", target, err)
	}
}

func TestARushEndsInSilence(t *testing.T) {
	l := newRig(t, Options{Loops: 1}).loops[0]
	ended := make(chan struct{})
	l.post(func() { l.heardAt = l.now; l.rush(); close(ended) })
	select {
	case <-ended:
	case <-time.After(testkit.Patience):
		t.Fatal("the loop keeps its processor")
	}
}

// Listings and finished handshakes can post tasks as fast as a loop runs them.
func TestTasksThatKeepComingDoNotStarveTraffic(t *testing.T) {
	r := newRig(t, Options{Loops: 1})
	ln := r.listen(Config{}, testkit.Serve(t, testkit.Echo).Addr)
	var over atomic.Bool
	defer over.Store(true)
	var again func()
	again = func() {
		if !over.Load() {
			r.loops[0].post(again)
		}
	}
	r.loops[0].do(again)
	client := r.dial(ln)
	testkit.Send(t, client, "ping")
	testkit.Expect(t, client, "ping")
	r.loops[0].do(func() { over.Store(true) })
}

// A lost wake-up would leave a call waiting for good, whether it came before, during or at the end of a rush.
func TestTasksAndFreezesGetThroughToARushingLoop(t *testing.T) {
	r := newRig(t, Options{Loops: 1})
	client, backend, _ := r.pair(Config{})
	for i := range 300 {
		release := holdForRush(r.loops[0])
		sent := sendPattern(client, i, 1)
		release()
		must(t, sent)
		if i%2 == 0 {
			must(t, r.Ping(t.Context()))
		} else {
			h, err := r.Freeze()
			must(t, err)
			h.Resume()
		}
		_, err := readPattern(backend, i, 1)
		must(t, err)
	}
}
