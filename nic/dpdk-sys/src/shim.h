/* DPDK's burst calls are inline, and its structures change between releases. Both stay in C. */

#include <stdbool.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>

enum { PLESIO_BURST = 64 };

struct plesio_frame {
    struct rte_mbuf *mbuf;
    uint8_t *data;
    uint32_t len;
};

struct plesio_port {
    struct rte_mempool *pool;
    uint16_t id;
    /* How much a new frame holds. */
    uint16_t room;
    uint8_t mac[6];
};

int plesio_errno(void);
void plesio_log_to_stderr(void);

/* Finds a device that has come, or come back, since DPDK started. */
int plesio_probe(const char *bus, const char *name, const char *arguments);

/* Starts the port whose id is set, and fills in the rest. Returns a negative error number, or 0. */
int plesio_start(struct plesio_port *port, uint16_t queues, uint16_t ring_size, uint16_t mtu);
/* Also for a port that has failed to start. */
void plesio_close(struct plesio_port *port);

/* These ask the driver, and can block. */
uint64_t plesio_missed(const struct plesio_port *port);
bool plesio_has_link(const struct plesio_port *port);
bool plesio_is_removed(const struct plesio_port *port);
/* The index of the kernel's interface beneath a virtual device, or 0. */
unsigned plesio_kernel_interface(const struct plesio_port *port);
void plesio_set_address(const struct plesio_port *port, const uint8_t *bytes);

/* These take or fill at most PLESIO_BURST frames, and return how many. */
unsigned plesio_allocate(const struct plesio_port *port, struct plesio_frame *frames);
unsigned plesio_receive(const struct plesio_port *port, uint16_t queue, struct plesio_frame *frames);
unsigned plesio_send(const struct plesio_port *port, uint16_t queue, const struct plesio_frame *frames, unsigned count);
void plesio_free(const struct plesio_frame *frames, unsigned count);
