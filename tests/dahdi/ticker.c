/* Makes the tap device "tick", and sends it a TDMoE frame of one channel every millisecond. DAHDI
 * takes its timing from that span, as from a card. Its own timer works in bursts. */

#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <sched.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

int main(void)
{
    /* Ethernet; the subaddress; 8 samples, no flags, the counter and 1 channel; the samples. */
    unsigned char frame[30] = {0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 2, 0, 0, 0, 0, 9, 0xD0, 0x0D, 0, 0, 8, 0, 0, 0, 0, 1};
    unsigned char reply[2048];
    struct ifreq request = {.ifr_name = "tick", .ifr_flags = IFF_TAP | IFF_NO_PI};
    struct timespec next;
    int tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK);

    if (tap < 0 || ioctl(tap, TUNSETIFF, &request) || sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){90})) {
        perror("ticker");
        return 1;
    }
    clock_gettime(CLOCK_MONOTONIC, &next);
    for (unsigned counter = 0;; counter++) {
        next.tv_nsec += 1000000;
        next.tv_sec += next.tv_nsec / 1000000000;
        next.tv_nsec %= 1000000000;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &next, NULL);
        frame[18] = counter >> 8;
        frame[19] = counter;
        if (write(tap, frame, sizeof frame) > 0)
            while (read(tap, reply, sizeof reply) > 0)
                ;
    }
}
