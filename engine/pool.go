package engine

import (
	"cmp"
	"net"
	"sync/atomic"
	"time"

	"github.com/spliced/spliced/balancer"
)

// A Pool is a set of backends and a way to choose among them. The zero value is empty. It is safe for concurrent use.
type Pool struct {
	table   balancer.Pool[Member]
	entries atomic.Pointer[[]*entry]
	queues  atomic.Pointer[[]*waitQueue] // one for each loop on which clients wait
}

type entry = balancer.Member[Member]

// A Member is a backend's place in a Pool.
type Member struct {
	Backend  *Backend
	Host     string // the name to verify under Config.BackendTLS
	HashKey  string // its identity for balancer.SourceHash; "" is the backend's key
	Weight   int    // 0 takes no clients
	Backup   bool   // serves only when no other member is up
	MaxConns int    // 0 is no limit
}

// NewPool returns a round-robin pool of "host:port" addresses. It resolves names once.
func NewPool(addresses ...string) (*Pool, error) {
	var members []Member
	for _, address := range addresses {
		addr, err := net.ResolveTCPAddr("tcp", address)
		if err != nil {
			return nil, err
		}
		host, _, _ := net.SplitHostPort(address)
		members = append(members, memberAt(addr, host))
	}
	p := new(Pool)
	p.Set(balancer.RoundRobin, 0, members)
	return p, nil
}

func poolOf(addr *net.TCPAddr) *Pool {
	p := new(Pool)
	p.Set(balancer.First, 0, []Member{memberAt(addr, addr.IP.String())})
	return p
}

func memberAt(addr *net.TCPAddr, host string) Member {
	b := NewBackend(addr.String())
	b.state.Exclude(false)
	b.addresses.Store(&[]*address{newAddress(addr)})
	return Member{Backend: b, Host: host, Weight: 1}
}

// Set replaces the members. Open connections are untouched. Over slowStart, a new or recovered backend rises to
// its weight.
func (p *Pool) Set(policy balancer.Policy, slowStart time.Duration, members []Member) {
	var old []*entry
	if known := p.entries.Load(); known != nil {
		old = *known
	}
	// Most changes touch one place, so the entries before and after it are kept.
	entries := make([]*entry, len(members))
	from, to := 0, len(members)
	for ; from < min(to, len(old)) && old[from].Value == members[from]; from++ {
		entries[from] = old[from]
	}
	for last := len(old) - 1; min(to-1, last) >= from && old[last].Value == members[to-1]; to, last = to-1, last-1 {
		entries[to-1] = old[last]
	}
	for i, m := range members[from:to] {
		entries[from+i] = &entry{
			Value: m, State: m.Backend.state, Key: cmp.Or(m.HashKey, m.Backend.key), Weight: m.Weight, Backup: m.Backup, MaxConns: m.MaxConns,
		}
	}
	p.entries.Store(&entries)
	p.table.Set(policy, slowStart, entries)
}
