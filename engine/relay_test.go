package engine

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/internal/testkit"
	"github.com/spliced/spliced/splice"
)

var gibibytes = flag.Float64("gib", 2.1, "what TestGigabytesArriveWhole sends, both directions together")

type halfCloser interface {
	io.ReadWriter
	CloseWrite() error
}

// exchange sends size bytes each way at once, and ends both streams.
func exchange(t testing.TB, a, b halfCloser, size int) {
	t.Helper()
	var waits []func()
	for i, ends := range [][2]halfCloser{{a, b}, {b, a}} {
		waits = append(waits,
			background(t, func() error { return errors.Join(sendPattern(ends[0], 7*i, size), ends[0].CloseWrite()) }),
			background(t, func() error {
				if n, err := readPattern(ends[1], 7*i, endless); n != size || !errors.Is(err, io.EOF) {
					return fmt.Errorf("read %d of %d bytes, then %w", n, size, err)
				}
				return nil
			}))
	}
	for _, wait := range waits {
		wait()
	}
}

func TestBytesArriveWholeBothWaysAtOnce(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		for _, size := range []int{0, 1, 1000, 16<<10 - 1, 16 << 10, 64<<10 + 1, 256 << 10, 9_000_001} {
			client, backend, ln := r.pair(Config{})
			exchange(t, client, backend, size)
			eventually(t, "the connection ends", func() bool { return ln.Stats().Active == 0 })
			stats := ln.Stats()
			if stats.BytesIn != uint64(size) || stats.BytesOut != uint64(size) || stats.closed[ClientClosed]+stats.closed[BackendClosed] != 1 {
				t.Fatalf("after %d bytes each way the counters are %+v", size, stats)
			}
		}
	})
}

// unchecked hides its buffers from the race detector, as uncheckedText does.
type unchecked struct{ *net.TCPConn }

func (u unchecked) Read(p []byte) (int, error) {
	raw, _ := u.SyscallConn()
	n, err := transfer(raw.Read, unix.SYS_READ, p)
	return n, pick(n == 0 && err == nil, io.EOF, err)
}

func (u unchecked) Write(p []byte) (int, error) {
	raw, _ := u.SyscallConn()
	return transfer(raw.Write, unix.SYS_WRITE, p)
}

func transfer(await func(func(uintptr) bool) error, call uintptr, p []byte) (int, error) {
	var n uintptr
	var errno unix.Errno
	err := await(func(fd uintptr) bool {
		n, _, errno = unix.Syscall(call, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)))
		return errno != unix.EAGAIN
	})
	if err != nil || errno != 0 {
		return 0, errors.Join(err, errno)
	}
	return int(n), nil
}

func TestGigabytesArriveWhole(t *testing.T) {
	inOneModeAtATime(t, func(t *testing.T, r *rig) {
		client, backend, ln := r.pair(Config{})
		patience := time.Now().Add(10 * time.Minute)
		must(t, errors.Join(client.SetDeadline(patience), backend.SetDeadline(patience)))
		size := int(*gibibytes * (1 << 29))
		exchange(t, unchecked{client}, unchecked{backend}, size)
		eventually(t, "the connection ends", func() bool { return ln.Stats().Active == 0 })
		share := float64(ln.Stats().BytesSpliced) / float64(2*size)
		if copies := r.options.Relay == splice.Never; copies && share != 0 || !copies && share < 0.95 {
			t.Fatalf("%.1f%% was spliced", 100*share)
		}
	})
}

func TestBytesArriveWholeThroughTinyBuffers(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		client, backend, _ := r.pair(smallBuffers(1))
		must(t, errors.Join(client.SetWriteBuffer(1), backend.SetWriteBuffer(1)))
		exchange(t, client, backend, 40_000)
	})
}

func TestDataAndFINBeforeTheDialHasFinished(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		d, open := newJammedDoor(t)
		client := r.dial(r.listen(Config{}, d.addr))
		must(t, errors.Join(sendPattern(client, 0, 40_000), client.CloseWrite()))
		r.awaitPhase(dialling, 1)
		open()
		backend := d.accept()
		expectPattern(t, backend, 0, 40_000, io.EOF)
		must(t, errors.Join(sendPattern(backend, 5, 100), backend.Close()))
		expectPattern(t, client, 5, 100, io.EOF)
	})
}

func TestDataAndFINTogether(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		ln := r.listen(Config{}, testkit.Serve(t, testkit.Echo).Addr)
		for size := 1; size < 100_000; size += size/4 + 1 {
			client := r.dial(ln)
			must(t, errors.Join(sendPattern(client, size, size), client.CloseWrite()))
			expectPattern(t, client, size, size, io.EOF)
			r.expectEnd(ClientClosed)
		}
	})
}

func TestBackendMaySpeakFirst(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		testkit.Expect(t, r.dial(r.listen(Config{}, testkit.Serve(t, testkit.Greet("220 ready\r\n")).Addr)), "220 ready\r\n")
	})
}

func TestHalfClosedPeerStillGetsALateReply(t *testing.T) {
	// The reply comes after the handshake and connect timeouts, and after the first look at the connection.
	config := Config{Timeouts: Timeouts{Connect: time.Second, Handshake: time.Second, HalfClosed: time.Minute}}
	type link struct {
		a, b *net.TCPConn
		r    *rig
		want Reason
	}
	testkit.NoLeaks(t)
	var links []link
	for _, mode := range modes {
		r := anotherRig(t, Options{Relay: mode})
		client, backend, _ := r.pair(config)
		links = append(links, link{client, backend, r, ClientClosed})
		client, backend, _ = r.pair(config)
		links = append(links, link{backend, client, r, BackendClosed})
	}
	for _, l := range links {
		must(t, errors.Join(sendPattern(l.a, 0, 10), l.a.CloseWrite()))
		expectPattern(t, l.b, 0, 10, io.EOF)
	}
	time.Sleep(keepaliveDelay + 200*time.Millisecond)
	for _, l := range links {
		sent := background(t, func() error { return errors.Join(sendPattern(l.b, 0, 10<<20), l.b.Close()) })
		expectPattern(t, l.a, 0, 10<<20, io.EOF)
		sent()
		l.r.expectEnd(l.want)
	}
}

func TestFINFollowsEveryByteBeforeIt(t *testing.T) {
	bothWays(t, smallBuffers(64<<10), func(t *testing.T, _ *rig, a, b *net.TCPConn, _ bool) {
		sent := stall(t, a, 0)
		must(t, a.Close())
		expectPattern(t, b, 0, sent, io.EOF)
	})
}

func TestSlowReaderThatKeepsSendingLosesNothing(t *testing.T) {
	bothWays(t, smallBuffers(64<<10), func(t *testing.T, _ *rig, a, b *net.TCPConn, _ bool) {
		const size = 2 << 20
		sent := background(t, func() error { return errors.Join(sendPattern(a, 0, size), a.CloseWrite()) })
		echoes := 0
		for got := 0; got < size; got += 32 << 10 {
			_, err := readPattern(b, got, 32<<10)
			must(t, errors.Join(err, sendPattern(b, echoes, 10)))
			echoes += 10
			time.Sleep(time.Millisecond)
		}
		expectEOF(t, b)
		must(t, b.Close())
		expectPattern(t, a, 0, echoes, io.EOF)
		sent()
	})
}

// The sender has gone, so the reader's bytes draw a reset. That must not destroy what the proxy still holds for it.
func TestCompleteStreamSurvivesAWriteToItsClosedSender(t *testing.T) {
	config := smallBuffers(4096)
	config.BackendSocket = nil
	inEveryMode(t, func(t *testing.T, r *rig) {
		d := newDoor(t)
		dialer := net.Dialer{Control: receiveBuffer(4096)}
		client, err := dialer.Dial("tcp", r.listen(config, d.addr).Addr().String())
		must(t, err)
		defer client.Close()
		must(t, client.SetDeadline(time.Now().Add(testkit.Patience)))
		backend := d.accept()
		const size = 50_000
		must(t, errors.Join(sendPattern(backend, 0, size), backend.CloseWrite()))
		awaitAcknowledged(t, backend)
		must(t, backend.Close())
		must(t, sendPattern(client, 0, 4<<20)) // more than fits anywhere, before it reads a byte
		expectPattern(t, client, 0, size, io.EOF)
		r.expectEnd(BackendReset)
	})
}

func TestResetStaysAReset(t *testing.T) {
	for _, size := range []int{0, 100, 1 << 20} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			bothWays(t, Config{}, func(t *testing.T, r *rig, a, b *net.TCPConn, aIsClient bool) {
				read := background(t, func() error {
					if n, err := readPattern(b, 0, endless); n != size || !errors.Is(err, unix.ECONNRESET) {
						return fmt.Errorf("read %d of %d bytes, then %w", n, size, err)
					}
					return nil
				})
				must(t, sendPattern(a, 0, size))
				awaitAcknowledged(t, a)
				reset(t, a)
				read()
				r.expectEnd(pick(aIsClient, ClientReset, BackendReset))
			})
		})
	}
}

// The proxy's own write can be the call that takes the error, after which its reads see a clean end.
func TestResetDuringAnUploadNeverLooksLikeAnEnd(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		d := newDoor(t)
		ln := r.listen(Config{}, d.addr)
		for round := range 40 {
			client, backend := r.dial(ln), d.accept()
			writeError := make(chan error)
			go func() { writeError <- sendPattern(client, 0, endless) }()
			_, err := readPattern(backend, 0, 1+round*20_000)
			must(t, err)
			reset(t, backend)
			_, readErr := client.Read(make([]byte, 1))
			// The client's reader and writer race for its one error in the same way; EPIPE there would mean a FIN.
			if writeErr := <-writeError; !errors.Is(readErr, unix.ECONNRESET) && !errors.Is(writeErr, unix.ECONNRESET) {
				t.Fatalf("the client read %v and wrote %v", readErr, writeErr)
			}
			r.expectEnd(BackendReset)
		}
	})
}

func TestResetReachesAReaderThatTakesNothing(t *testing.T) {
	r := newRig(t, Options{})
	client, backend, _ := r.pair(smallBuffers(64 << 10))
	sent := stall(t, backend, 0)
	reset(t, backend)
	r.expectEnd(BackendReset)
	if n, err := readPattern(client, 0, endless); n >= sent || !errors.Is(err, unix.ECONNRESET) {
		t.Fatalf("read %d of %d bytes, then %v", n, sent, err)
	}
}

func TestResetAfterHalfCloseReachesTheOtherEnd(t *testing.T) {
	bothWays(t, Config{}, func(t *testing.T, r *rig, a, b *net.TCPConn, aIsClient bool) {
		must(t, a.CloseWrite())
		expectEOF(t, b)
		reset(t, a)
		r.expectEnd(pick(aIsClient, ClientReset, BackendReset))
		eventually(t, "writes fail", func() bool { return sendPattern(b, 0, 1) != nil })
	})
}

func TestBackendThatAnswersAndResetsAtOnceIsNoFailedDial(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		backend := testkit.Serve(t, func(c *net.TCPConn) { _ = errors.Join(sendPattern(c, 0, 9), c.SetLinger(0)) })
		ln := r.listen(Config{Retries: 2}, backend.Addr)
		for range 50 {
			client, err := net.Dial("tcp", ln.Addr().String())
			if !errors.Is(err, unix.ECONNRESET) { // the reset can be that quick
				must(t, err)
				expectPattern(t, client, 0, 9, unix.ECONNRESET)
				must(t, client.Close())
			}
			r.expectEnd(BackendReset)
		}
	})
}

func TestUrgentDataNeitherStallsNorEndsAStream(t *testing.T) {
	bothWays(t, Config{}, func(t *testing.T, _ *rig, a, b *net.TCPConn, _ bool) {
		offset := 0
		for _, sizes := range [][2]int{{2 << 20, 1 << 20}, {0, 5}, {5, 5}, {100_000, 1}, {3, 100_000}, {300_000, 0}} {
			sent := background(t, func() error {
				err := sendPattern(a, offset, sizes[0])
				raw, _ := a.SyscallConn()
				_ = raw.Write(func(fd uintptr) bool {
					return !errors.Is(unix.Sendto(int(fd), []byte{'!'}, unix.MSG_OOB, nil), unix.EAGAIN)
				})
				return errors.Join(err, sendPattern(a, offset+sizes[0], sizes[1]))
			})
			_, err := readPattern(b, offset, sizes[0]+sizes[1])
			must(t, err)
			sent()
			offset += sizes[0] + sizes[1]
		}
		must(t, a.CloseWrite())
		expectEOF(t, b)
	})
}

func TestStalledReaderCostsNoWorkAndBoundedMemory(t *testing.T) {
	inOneModeAtATime(t, func(t *testing.T, r *rig) {
		for _, fromClient := range []bool{true, false} {
			client, backend, _ := r.pair(Config{})
			a, b := pick(fromClient, client, backend), pick(fromClient, backend, client)
			sent := stall(t, a, 0)
			before := r.eventsHandled()
			time.Sleep(100 * time.Millisecond)
			if events := r.eventsHandled() - before; events > 20 {
				t.Fatalf("%d events while nothing could move", events)
			}
			r.inspect(func(c *conn) {
				if held := c.client.Pending() + c.backend.Pending(); held > 1<<20 {
					t.Errorf("the connection holds %d bytes", held)
				}
			})
			must(t, a.CloseWrite())
			expectPattern(t, b, 0, sent, io.EOF)
		}
	})
}

func TestBulkFlowsDoNotStarveSmallOnes(t *testing.T) {
	for name, mode := range modes {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{Loops: 1, Relay: mode})
			client, backend, _ := r.pair(Config{})
			small := r.dial(r.listen(Config{}, testkit.Serve(t, testkit.Echo).Addr))
			go func() { _ = sendPattern(backend, 0, endless) }()
			go func() { _, _ = readPattern(client, 0, endless) }()
			for range 100 {
				testkit.Send(t, small, "ping")
				testkit.Expect(t, small, "ping")
			}
		})
	}
}

// A 40 ms step comes from Nagle's algorithm and a 200 ms one from a cork. Both leave the byte unsent in the kernel.
func TestSmallWritesAfterBulkAreNeverHeldBack(t *testing.T) {
	bothWays(t, Config{}, func(t *testing.T, r *rig, a, b *net.TCPConn, _ bool) {
		sent := background(t, func() error { return sendPattern(a, 0, 4<<20) })
		_, err := readPattern(b, 0, 4<<20)
		must(t, err)
		sent()
		for i := range 20 {
			must(t, sendPattern(a, i, 1))
			eventually(t, "the proxy has passed the byte on", func() (passed bool) {
				r.inspect(func(c *conn) {
					if passed = c.bytesIn+c.bytesOut == uint64(4<<20+i+1); !passed {
						return
					}
					for _, fd := range []int{c.client.FD(), c.backend.FD()} {
						unsent, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQNSD)
						if nodelay, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY); unsent != 0 || nodelay == 0 {
							t.Errorf("%d bytes are unsent, and TCP_NODELAY is %d", unsent, nodelay)
						}
					}
				})
				return passed
			})
			_, err := readPattern(b, i, 1)
			must(t, err)
		}
	})
}

func TestIdleConnectionHoldsTwoDescriptorsAndNothingElse(t *testing.T) {
	inOneModeAtATime(t, func(t *testing.T, r *rig) {
		const count = 20
		d := newDoor(t)
		ln := r.listen(Config{}, d.addr)
		descriptors, goroutines := testkit.Descriptors(t, os.Getpid(), ""), runtime.NumGoroutine()
		for range count {
			client, backend := r.dial(ln), d.accept()
			sent := background(t, func() error { return sendPattern(backend, 0, 1<<20) })
			_, err := readPattern(client, 0, 1<<20)
			must(t, err)
			sent()
		}
		eventually(t, "only the sockets are left", func() bool { // the test holds the two far ends
			return testkit.Descriptors(t, os.Getpid(), "") == descriptors+4*count && runtime.NumGoroutine() <= goroutines
		})
		r.inspect(func(c *conn) {
			if c.setup != nil || c.client.Pending()+c.backend.Pending() > 0 {
				t.Error("an idle connection holds a buffer")
			}
		})
	})
}

func TestPooledPipeCarriesNoBytesOfAnEarlierConnection(t *testing.T) {
	r := newRig(t, Options{Loops: 1, Relay: splice.Always})
	for range 3 {
		client, backend, _ := r.pair(smallBuffers(16 << 10))
		stall(t, backend, 999)
		reset(t, client)
		r.expectEnd(ClientReset)
		client, backend, _ = r.pair(Config{})
		exchange(t, client, backend, 300_000)
		eventually(t, "it ends", func() bool { return r.Stats().Connections == 0 })
		r.locked(func() { r.ended = nil })
	}
}

// The messages arrive while the loop is held, and a rush follows, so they are sure to meet in one round.
func TestManySmallMessagesAtOnceArriveWholeWithAndWithoutBatches(t *testing.T) {
	for name, batches := range map[string]bool{"batched": true, "one by one": false} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{Loops: 1})
			l, d := r.loops[0], newDoor(t)
			if l.turns.batch == nil && batches {
				testkit.Missing(t, "io_uring")
			} else if l.turns.batch != nil && !batches {
				l.do(func() { l.turns.batch.Close(); l.turns.batch = nil })
			}
			ln := r.listen(smallBuffers(4096), d.addr) // the larger messages are only partly sent at first
			var ends [][2]*net.TCPConn
			for range 100 {
				client, backend := r.dial(ln), d.accept()
				ends = append(ends, [2]*net.TCPConn{client, backend}, [2]*net.TCPConn{backend, client})
			}
			r.awaitPhase(relaying, 100)
			total := 0
			for _, size := range []int{1, 100, 3000, 15_000} {
				var sent error
				release := holdForRush(l)
				for i, end := range ends {
					sent = errors.Join(sent, sendPattern(end[0], total+i, size))
				}
				release()
				must(t, sent)
				for i, end := range ends {
					_, err := readPattern(end[1], total+i, size)
					must(t, err)
				}
				total += size
			}
			eventually(t, "every byte is counted", func() bool {
				return ln.Stats().BytesIn == uint64(100*total) && ln.Stats().BytesOut == uint64(100*total)
			})
			l.do(func() {
				if used := cap(l.turns.transfers) > 64; used != batches {
					t.Errorf("the largest batch had room for %d", cap(l.turns.transfers))
				}
			})
		})
	}
}

func TestLastBytesOfALongStreamAreNotKeptWaitingForMore(t *testing.T) {
	bothWays(t, Config{}, func(t *testing.T, r *rig, a, b *net.TCPConn, _ bool) {
		const size = 3*longRun + 1000
		for offset := 0; offset < 3*size; offset += size {
			sent := background(t, func() error { return sendPattern(unchecked{a}, offset, size) })
			_, err := readPattern(unchecked{b}, offset, size)
			must(t, err)
			sent()
		}
		r.inspect(func(c *conn) {
			for _, fd := range []int{c.client.FD(), c.backend.FD()} {
				if mark, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT); mark != 1 {
					t.Errorf("a socket still waits for %d bytes", mark)
				}
			}
		})
	})
}
