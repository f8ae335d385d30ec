package engine

import (
	"io"
	"net"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/internal/testkit"
)

func TestBytesThatMustWaitForASlowReaderWakeNoLoop(t *testing.T) {
	inOneModeAtATime(t, func(t *testing.T, r *rig) {
		client, backend, _ := r.pair(smallBuffers(4096))
		must(t, backend.SetReadBuffer(64<<10))
		sent := 0
		send := func(size int) {
			must(t, sendPattern(client, sent, size))
			sent += size
		}
		eventually(t, "the backend has taken all it can", func() (stuck bool) {
			waiting := false
			r.inspect(func(c *conn) {
				waiting = c.backend.Pending() > 0
				stuck = waiting && clock() > after(c.backend.stalledAt, 300*time.Millisecond)
			})
			if !waiting {
				send(8 << 10)
			}
			return stuck
		})
		before := r.eventsHandled()
		for range 100 {
			send(10)
			time.Sleep(200 * time.Microsecond)
		}
		if events := r.eventsHandled() - before; events > 20 {
			t.Errorf("100 packets made %d events", events)
		}
		_, err := readPattern(backend, 0, sent)
		must(t, err)
		send(10)
		_, err = readPattern(backend, sent-10, 10)
		must(t, err)
	})
}

// levelPair returns a connection whose client has kept up for long enough to be level-triggered.
func levelPair(t *testing.T) (r *rig, client, backend *net.TCPConn) {
	r = newRig(t, Options{Loops: 1})
	client, backend, _ = r.pair(Config{})
	eventually(t, "the client is level-triggered", func() (is bool) {
		must(t, sendPattern(client, 0, 32<<10))
		_, err := readPattern(backend, 0, 32<<10)
		must(t, err)
		r.inspect(func(c *conn) { is = c.client.interest == level })
		return is
	})
	return r, client, backend
}

// A pipe has a place for each fragment, so a splice can stop short of a few kilobytes with more to come.
func TestFragmentsThatOverfillAPipeAllArrive(t *testing.T) {
	r, client, backend := levelPair(t)
	other := testkit.Dial(t, testkit.Serve(t, testkit.Echo).Addr.String())
	const fragments, size = 700, 10
	release := holdForRush(r.loops[0])
	defer release()
	runtime.LockOSThread() // a thread's writes share a page, so the other's keep these apart
	defer runtime.UnlockOSThread()
	for i := range fragments {
		must(t, sendPattern(client, i*size, size))
		must(t, sendPattern(other, 0, 1))
	}
	awaitAcknowledged(t, client)
	release()
	_, err := readPattern(backend, 0, fragments*size)
	must(t, err)
}

func TestLevelTriggeredSocketNeitherSpinsNorStalls(t *testing.T) {
	for name, disturb := range map[string]func(t *testing.T, client, backend *net.TCPConn) (finish func()){
		"its stream ends": func(t *testing.T, client, backend *net.TCPConn) func() {
			must(t, client.CloseWrite())
			return func() { expectEOF(t, backend) }
		},
		"its reader stalls": func(t *testing.T, client, backend *net.TCPConn) func() {
			sent := stall(t, client, 0)
			return func() { must(t, client.CloseWrite()); expectPattern(t, backend, 0, sent, io.EOF) }
		},
		"it takes nothing itself": func(t *testing.T, client, backend *net.TCPConn) func() {
			sent := stall(t, backend, 0)
			return func() { must(t, backend.CloseWrite()); expectPattern(t, client, 0, sent, io.EOF) }
		},
		"it sends an urgent byte": func(t *testing.T, client, backend *net.TCPConn) func() {
			control(t, client, func(fd int) error { return unix.Send(fd, []byte("!"), unix.MSG_OOB) })
			return func() { testkit.Send(t, client, "on"); testkit.Expect(t, backend, "on") }
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, client, backend := levelPair(t)
			finish := disturb(t, client, backend)
			eventually(t, "the loop rests", func() bool {
				before := r.eventsHandled()
				time.Sleep(100 * time.Millisecond)
				return r.eventsHandled()-before < 10
			})
			finish()
		})
	}
}
