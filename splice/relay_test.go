package splice

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/internal/testkit"
)

// connect returns a socket and its far end, with room for a few turns in between.
func connect(t *testing.T) (*Socket, *net.TCPConn) {
	t.Helper()
	listener, address := testkit.BoundSocket(t)
	testkit.Must(t, unix.Listen(listener, 1))
	far := testkit.Dial(t, address.String())
	fd, _, err := unix.Accept4(listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	testkit.Must(t, err)
	s := Open(fd, unix.AF_INET)
	t.Cleanup(s.Close)
	return &s, far
}

func newRelay(t *testing.T, mode Mode) *Relay {
	testkit.NoLeaks(t)
	r := &Relay{Mode: mode}
	t.Cleanup(r.Trim)
	return r
}

const anything = unix.EPOLLIN | unix.EPOLLOUT

func TestTurnEndsWithBytesLeft(t *testing.T) {
	for _, test := range []struct {
		mode Mode
		turn int
	}{{Auto, 0}, {Always, 0}, {Never, 0}, {Auto, 128 << 10}} {
		r := newRelay(t, test.mode)
		r.Turn = test.turn
		src, writer := connect(t)
		dst, reader := connect(t)
		go func() { _, _ = io.Copy(writer, zeros{}) }()
		go func() { _, _ = io.Copy(io.Discard, reader) }()
		testkit.Eventually(t, "a turn is cut short", func() bool {
			for range 100 {
				src.Notify(anything)
				dst.Notify(anything)
				p := r.Move(dst, src)
				if p.Read > cmp.Or(test.turn, turnBudget)+bufferSize {
					t.Fatalf("one turn moved %d bytes", p.Read)
				}
				if p.More {
					return true
				}
			}
			return false
		})
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func TestAutoSplicesLargeMessagesAndGoesBackToCopying(t *testing.T) {
	r := newRelay(t, Auto)
	src, writer := connect(t)
	dst, reader := connect(t)
	relay := func(size int) (spliced int) {
		message := string(bytes.Repeat([]byte{byte(size)}, size))
		testkit.Send(t, writer, message)
		testkit.Eventually(t, "it has arrived", func() bool { return queued(src.fd, unix.SIOCINQ) == size })
		src.Notify(anything)
		spliced = r.Move(dst, src).Spliced
		testkit.Eventually(t, "it has left", func() bool { dst.Notify(anything); dst.Flush(); return dst.Pending() == 0 })
		testkit.Expect(t, reader, message)
		return spliced
	}
	small, first, second := relay(100), relay(2*bulkSize), relay(2*bulkSize)
	for range smallTurnsToCopy {
		relay(100)
	}
	if last := relay(100); small != 0 || first != bulkSize || second != 2*bulkSize || last != 0 {
		t.Fatalf("spliced %d, %d, %d and %d bytes", small, first, second, last)
	}
}

func TestEventsOfAnotherSocketDoNoHarm(t *testing.T) {
	r := newRelay(t, Auto)
	src, writer := connect(t)
	dst, reader := connect(t)
	for _, text := range []string{"one", "two"} {
		testkit.Send(t, writer, text)
		testkit.Eventually(t, "it is moved", func() bool {
			src.Notify(^uint32(0))
			dst.Notify(^uint32(0))
			return r.Move(dst, src).Read > 0
		})
		testkit.Expect(t, reader, text)
	}
	if src.Ended() || src.Err() != nil || dst.Err() != nil {
		t.Fatalf("the sockets are %+v and %+v", src, dst)
	}
}

// A write takes the socket's error, and splice may then drop it. Only a FIN that really came may count as one.
func TestEndIsCleanOnlyIfTheFINCameBeforeTheReset(t *testing.T) {
	for _, fin := range []bool{false, true} {
		for _, dropped := range []bool{false, true} {
			s, far := connect(t)
			testkit.Send(t, far, "bytes")
			if fin {
				testkit.Must(t, far.CloseWrite())
			}
			testkit.Must(t, errors.Join(far.SetLinger(0), far.Close()))
			testkit.Eventually(t, "the reset arrives", func() bool { return poll(s.fd)&unix.POLLERR != 0 })
			if dropped {
				_, _ = unix.GetsockoptInt(s.FD(), unix.SOL_SOCKET, unix.SO_ERROR)
			}
			_, writeErr := s.Write([]byte("x"))
			got, err := io.ReadAll(s)
			if writeErr == nil || string(got) != "bytes" || (err == nil) != fin || s.Cut() == fin {
				t.Errorf("FIN %v, error dropped %v: wrote with %v, read %q and %v", fin, dropped, writeErr, got, err)
			}
		}
	}
}
