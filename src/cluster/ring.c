#include "cluster/ring.h"

#include <arpa/inet.h>
#include <errno.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"

enum { MOST_ADDRESSES = 16, TOKEN_BYTES = 16 };

/* Where a rank can be reached. The port and addresses are in network order. */
typedef struct {
    char name[96];
    in_port_t port;
    int32_t address_count;
    in_addr_t addresses[MOST_ADDRESSES];
} contact;

typedef struct {
    unsigned char token[TOKEN_BYTES];
    int32_t sender;
    int32_t side; /* on which the receiver has the sender */
    int32_t word;
} datagram;

struct nw_ring {
    int socket, wake;
    int rank, neighbour_ranks[NW_RING_SIDES];
    unsigned char token[TOKEN_BYTES];
    contact self, neighbours[NW_RING_SIDES];
};

static nw_status fail_to(const contact *self, const char *action)
{
    return nw_fail(NW_FAILED, "%s cannot %s: %s", self->name, action, strerror(errno));
}

static nw_status describe_self(int rank, contact *self)
{
    char host[65] = "";
    gethostname(host, sizeof host - 1);
    snprintf(self->name, sizeof self->name, "rank %d on %s", rank, host);
    struct ifaddrs *interfaces;
    if (getifaddrs(&interfaces) != 0)
        return fail_to(self, "list its addresses");
    for (struct ifaddrs *at = interfaces; at && self->address_count < MOST_ADDRESSES; at = at->ifa_next) {
        if (!at->ifa_addr || at->ifa_addr->sa_family != AF_INET ||
            (at->ifa_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP)
            continue;
        struct sockaddr_in address;
        memcpy(&address, at->ifa_addr, sizeof address);
        self->addresses[self->address_count++] = address.sin_addr.s_addr;
    }
    freeifaddrs(interfaces);
    return NW_OK;
}

static bool has_address(const contact *rank, in_addr_t address)
{
    for (int at = 0; at < rank->address_count; at++)
        if (rank->addresses[at] == address)
            return true;
    return false;
}

/* An address that we have too, such as that of a bridge for containers, would lead back here. A rank that has
 * no other is on this host. */
static contact route_to(const contact *self, const contact *other)
{
    contact route = *other;
    route.address_count = 0;
    for (int at = 0; at < other->address_count; at++)
        if (!has_address(self, other->addresses[at]))
            route.addresses[route.address_count++] = other->addresses[at];
    if (route.address_count == 0)
        route.addresses[route.address_count++] = htonl(INADDR_LOOPBACK);
    return route;
}

static void meet_neighbours(nw_cluster *cluster, nw_ring *ring, contact *everyone)
{
    everyone[ring->rank] = ring->self;
    nw_cluster_gather_shares(cluster, everyone, nw_cluster_size(cluster), 1, sizeof *everyone, true);
    for (nw_ring_side side = 0; side < NW_RING_SIDES; side++)
        ring->neighbours[side] = route_to(&ring->self, &everyone[ring->neighbour_ranks[side]]);
}

/* The port is open to other hosts only if a neighbour is on one. */
static nw_status open_socket(nw_ring *ring)
{
    bool local = true;
    for (nw_ring_side side = 0; side < NW_RING_SIDES; side++)
        local &= has_address(&ring->neighbours[side], htonl(INADDR_LOOPBACK));
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_addr.s_addr = htonl(local ? INADDR_LOOPBACK : INADDR_ANY)};
    socklen_t size = sizeof address;
    ring->wake = eventfd(0, EFD_CLOEXEC);
    ring->socket = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (ring->wake < 0 || ring->socket < 0 || bind(ring->socket, (struct sockaddr *)&address, size) != 0 ||
        getsockname(ring->socket, (struct sockaddr *)&address, &size) != 0)
        return fail_to(&ring->self, "open a UDP port");
    ring->self.port = address.sin_port;
    return NW_OK;
}

static nw_status join(nw_cluster *cluster, nw_ring *ring, contact *everyone)
{
    int rank = nw_cluster_rank(cluster), size = nw_cluster_size(cluster);
    *ring = (nw_ring){.socket = -1,
                      .wake = -1,
                      .rank = rank,
                      .neighbour_ranks = {(rank + size - 1) % size, (rank + 1) % size}};
    nw_status status = describe_self(rank, &ring->self);
    if (status == NW_OK && rank == 0 && getentropy(ring->token, sizeof ring->token) != 0)
        status = fail_to(&ring->self, "draw a random token");
    NW_TRY(nw_cluster_agree(cluster, status));
    nw_cluster_broadcast(cluster, ring->token, sizeof ring->token, 0);
    meet_neighbours(cluster, ring, everyone);
    NW_TRY(nw_cluster_agree(cluster, open_socket(ring)));
    /* Again, now that there are ports to tell of. */
    meet_neighbours(cluster, ring, everyone);
    return NW_OK;
}

nw_status nw_ring_open(nw_cluster *cluster, nw_ring **ring)
{
    *ring = NULL;
    nw_ring *made = nw_alloc(1, sizeof *made);
    contact *everyone = nw_alloc(nw_cluster_size(cluster), sizeof *everyone);
    nw_status status = nw_cluster_agree(cluster, made && everyone ? NW_OK : NW_FAILED);
    if (status == NW_OK && made && everyone) {
        status = join(cluster, made, everyone);
        if (status == NW_OK)
            *ring = made;
        else
            nw_ring_close(made);
    } else {
        nw_free(made);
    }
    nw_free(everyone);
    return status;
}

void nw_ring_close(nw_ring *ring)
{
    if (!ring)
        return;
    if (ring->socket >= 0)
        close(ring->socket);
    if (ring->wake >= 0)
        close(ring->wake);
    nw_free(ring);
}

const char *nw_ring_own_name(const nw_ring *ring)
{
    return ring->self.name;
}

const char *nw_ring_neighbour_name(const nw_ring *ring, nw_ring_side side)
{
    return ring->neighbours[side].name;
}

void nw_ring_send(const nw_ring *ring, int32_t word)
{
    datagram out = {.sender = ring->rank, .word = word};
    memcpy(out.token, ring->token, sizeof out.token);
    for (nw_ring_side side = 0; side < NW_RING_SIDES; side++) {
        const contact *to = &ring->neighbours[side];
        out.side = side == NW_RING_BEFORE ? NW_RING_AFTER : NW_RING_BEFORE;
        for (int at = 0; at < to->address_count; at++) {
            struct sockaddr_in address = {
                .sin_family = AF_INET, .sin_port = to->port, .sin_addr.s_addr = to->addresses[at]};
            sendto(ring->socket, &out, sizeof out, 0, (struct sockaddr *)&address, sizeof address);
        }
    }
}

/* Takes as long wherever they differ. */
static bool tokens_match(const unsigned char *one, const unsigned char *other)
{
    int difference = 0;
    for (int at = 0; at < TOKEN_BYTES; at++)
        difference |= one[at] ^ other[at];
    return difference == 0;
}

bool nw_ring_receive(const nw_ring *ring, double seconds, nw_ring_side *from, int32_t *word)
{
    struct pollfd sources[] = {{.fd = ring->socket, .events = POLLIN}, {.fd = ring->wake, .events = POLLIN}};
    poll(sources, 2, seconds > 0 ? (int)(seconds * 1e3) + 1 : 0);
    datagram in;
    if (recv(ring->socket, &in, sizeof in, MSG_TRUNC) != (ssize_t)sizeof in ||
        !tokens_match(in.token, ring->token) || in.side < 0 || in.side >= NW_RING_SIDES ||
        in.sender != ring->neighbour_ranks[in.side])
        return false;
    *from = (nw_ring_side)in.side;
    *word = in.word;
    return true;
}

void nw_ring_wake(const nw_ring *ring)
{
    eventfd_write(ring->wake, 1);
}
