package engine

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/spliced/spliced/internal/testkit"
	"github.com/spliced/spliced/splice"
)

// A modelEnd is one end of a connection and what it has done and seen.
type modelEnd struct {
	conn       *net.TCPConn
	peer       *modelEnd
	sent, read int
	finished   bool // it ended its stream
	gone       bool // it closed or reset its socket
	aborted    bool // its going may have sent a reset
	sawEnd     bool
	sawError   bool // one call takes the error, after which Linux reports a clean end
}

// mayBreak reports whether a direct connection could give this end an error: the peer aborted, or has closed
// without reading all that this end sent.
func (e *modelEnd) mayBreak() bool { return e.peer.gone && (e.peer.aborted || e.sent > e.peer.read) }

func (e *modelEnd) write(t *rapid.T, size int) {
	_ = e.conn.SetWriteDeadline(time.Now().Add(2 * time.Millisecond))
	n, err := e.conn.Write(patternAt(e.sent, size))
	e.sent += n
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		if e.sawError = true; !e.mayBreak() {
			t.Fatalf("a write failed for no reason: %v", err)
		}
	}
}

func (e *modelEnd) receive(t *rapid.T, limit int, patience time.Duration) {
	_ = e.conn.SetReadDeadline(time.Now().Add(patience))
	n, err := readPattern(e.conn, e.read, limit)
	e.read += n
	switch {
	case e.read > e.peer.sent || errors.Is(err, errWrongByte):
		t.Fatalf("at %d of %d bytes: %v", e.read, e.peer.sent, err)
	case err == nil, errors.Is(err, os.ErrDeadlineExceeded) && patience < testkit.Patience:
	case errors.Is(err, io.EOF):
		if e.sawEnd = true; !e.sawError && (!e.peer.finished || e.read != e.peer.sent) {
			t.Fatalf("a cut stream looked complete, at %d of %d bytes", e.read, e.peer.sent)
		}
	case errors.Is(err, unix.ECONNRESET) && e.mayBreak():
		e.sawEnd, e.sawError = true, true
	default:
		t.Fatalf("at %d of %d bytes: %v", e.read, e.peer.sent, err)
	}
}

func (e *modelEnd) step(t *rapid.T) {
	size := rapid.OneOf(rapid.IntRange(1, 100), rapid.IntRange(10_000, 70_000), rapid.IntRange(200_000, patternSize))
	switch action := rapid.IntRange(0, 19).Draw(t, "action"); {
	case e.gone:
	case action < 9 && !e.finished:
		e.write(t, size.Draw(t, "write"))
	case action < 15:
		e.receive(t, size.Draw(t, "read"), time.Millisecond)
	case action < 17:
		time.Sleep(time.Millisecond)
	case action == 17:
		e.finished = true
		_ = e.conn.CloseWrite()
	case action == 18:
		e.finished, e.gone, e.aborted = true, true, e.read < e.peer.sent
		_ = e.conn.Close()
	default:
		e.gone, e.aborted = true, true
		_ = errors.Join(e.conn.SetLinger(0), e.conn.Close())
	}
}

// stepInRush has both ends act while the loop is held. A neighbour's messages make the round that follows a batch.
func stepInRush(t *rapid.T, l *loop, ends, neighbours [2]*modelEnd) {
	release := holdForRush(l)
	defer release()
	for _, c := range l.timers.conns { // as if after a long run, so that a large write changes how it is watched
		c.client.run, c.backend.run = longRun, longRun
		c.client.smoothTurns, c.backend.smoothTurns = smoothTurnsToLevel-1, smoothTurnsToLevel-1
	}
	for i, end := range ends {
		end.step(t)
		neighbours[i].write(t, 10)
	}
	release()
	for _, end := range neighbours {
		end.receive(t, end.peer.sent-end.read, testkit.Patience)
	}
}

// Run it for longer with -rapid.checks=20000.
func TestEachEndSeesOnlyWhatADirectConnectionAllows(t *testing.T) {
	testkit.NoLeaks(t)
	d := newDoor(t)
	rapid.Check(t, func(rt *rapid.T) {
		options := Options{Loops: 1, Relay: splice.Mode(rapid.IntRange(0, 2).Draw(rt, "mode")), Logger: slog.New(slog.DiscardHandler)}
		config := pick(rapid.Bool().Draw(rt, "small buffers"), smallBuffers(64<<10), Config{})
		config.Pools = defaultPool(membersAt(d.addr)...)
		e, err := Start(options)
		must(t, err)
		defer func() { e.Close() }()
		ln, err := e.Listen("127.0.0.1:0", config)
		must(t, err)
		connect := func() [2]*modelEnd {
			client, err := net.DialTCP("tcp", nil, ln.Addr().(*net.TCPAddr))
			must(t, err)
			backend, err := d.AcceptTCP()
			must(t, err)
			rt.Cleanup(func() { _ = errors.Join(client.Close(), backend.Close()) })
			ends := [2]*modelEnd{{conn: client}, {conn: backend}}
			ends[0].peer, ends[1].peer = ends[1], ends[0]
			return ends
		}
		neighbours, ends := connect(), connect()
		for range rapid.IntRange(1, 30).Draw(rt, "steps") {
			switch actor := rapid.IntRange(0, 19).Draw(rt, "actor"); {
			case actor < 14:
				ends[actor%2].step(rt)
			case actor < 19:
				stepInRush(rt, e.loops[0], ends, neighbours)
			default:
				next, err := Start(options)
				must(t, err)
				handOver(t, e, next)
				e.Close()
				e = next
			}
		}
		for _, end := range append(ends[:], neighbours[:]...) {
			if !end.gone {
				end.finished = true
				_ = end.conn.CloseWrite()
			}
		}
		for _, end := range ends {
			if !end.gone && !end.sawEnd {
				end.receive(rt, endless, testkit.Patience)
			}
		}
		eventually(t, "the engine lets go", func() bool { return e.Stats().Connections == 0 })
	})
}
