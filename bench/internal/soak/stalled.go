package soak

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/bench/internal/daemon"
	"github.com/spliced/spliced/bench/internal/load"
	"github.com/spliced/spliced/bench/internal/wire"
)

// A stalled flow reads enough for the relay to turn to splicing, then leaves unread more than the sockets toward it
// hold, so that the relay is left with bytes in hand. Small socket buffers keep thousands within the host's tcp_mem.
const (
	stalledReply  = 1 << 20
	stalledUnread = 224 << 10
	stalledBuffer = 48 << 10 // which the kernel doubles
	stalledAtOnce = 32
)

// checkSocketMemory refuses stalled flows that would put the kernel under TCP memory pressure. It then drops segments
// and in the end times connections out, whatever relays them.
func checkSocketMemory(flows int) error {
	text, err := os.ReadFile("/proc/sys/net/ipv4/tcp_mem")
	var pages int
	if _, bad := fmt.Sscan(string(text), &pages); err != nil || bad != nil {
		return nil // only the first network namespace shows it
	}
	if most := pages * os.Getpagesize() / stalledUnread; flows > most {
		return fmt.Errorf("this host's TCP memory holds %d stalled flows: lower --stalled, or raise net.ipv4.tcp_mem", most)
	}
	return nil
}

// stalledFlows are downloads whose readers have stopped, on a route of their own.
type stalledFlows struct {
	route daemon.Route
	flows []flow
}

// stall returns flows that the caller closes, even with an error.
func (s *soak) stall(ctx context.Context) (stalled stalledFlows, err error) {
	settings := s.routeTo(0)
	settings.Socket = map[string]int{"send_buffer": stalledBuffer}
	settings.Timeouts = map[string]int{"idle": 0, "half_closed": 0}
	if stalled.route, err = s.daemon.AddRoute(ctx, settings); err != nil {
		return stalled, err
	}
	stalled.flows = make([]flow, s.Stalled)
	return stalled, stalled.each(ctx, func(f *flow) error {
		f.soak = s
		if err := f.open(ctx, stalled.route.Addr, shrinkReceiveBuffer); err != nil {
			return err
		}
		f.client.Request(load.SmallSize, stalledReply, 0)
		err := f.client.Flush(f, f.buffer)
		for err == nil && f.client.Owed() > stalledUnread {
			n, failed := f.Read(f.buffer)
			err = cmp.Or(f.client.Receive(f.buffer[:n]), failed)
		}
		return err
	})
}

func shrinkReceiveBuffer(_, _ string, socket syscall.RawConn) (err error) {
	failed := socket.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, stalledBuffer)
	})
	return cmp.Or(failed, err)
}

// finish reads and checks the rest of each download, and removes the route.
func (s stalledFlows) finish(ctx context.Context) error {
	err := s.each(ctx, func(f *flow) error {
		defer f.close()
		f.soak.bytes.Add(stalledReply)
		return f.exchange(load.SmallSize, load.SmallSize, wire.Last)
	})
	return cmp.Or(err, s.route.Delete(ctx))
}

// each lends a buffer to a few flows at a time.
func (s stalledFlows) each(ctx context.Context, do func(*flow) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for first := range stalledAtOnce {
		group.Go(func() (err error) {
			buffer := make([]byte, bufferSize)
			for i := first; i < len(s.flows) && err == nil; i += stalledAtOnce {
				s.flows[i].buffer = buffer
				err = cmp.Or(do(&s.flows[i]), context.Cause(ctx))
			}
			return err
		})
	}
	return group.Wait()
}

func (s stalledFlows) close() {
	for i := range s.flows {
		s.flows[i].close()
	}
}
